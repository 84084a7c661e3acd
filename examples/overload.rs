//! Plays four bad days against a simulated service, each with and without its cure, and draws them.
//!
//! `cargo run --release --example overload -- overload.svg`

#[path = "overload/chart.rs"]
mod chart;
#[path = "overload/days.rs"]
mod days;

use std::error::Error;
use std::path::PathBuf;

use futures::future::try_join_all;

#[actix::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let path: PathBuf = std::env::args_os().nth(1).ok_or("usage: overload OUTPUT.svg")?.into();
    println!("playing for {:?}", days::LENGTH);
    let played = try_join_all(days::DAYS.iter().map(async |day| {
        let (without, with) = futures::try_join!((day.play)(false), (day.play)(true))?;
        Ok::<_, Box<dyn Error>>((day, [without, with]))
    }))
    .await?;
    for (day, curves) in &played {
        let [without, with] = curves.each_ref().map(days::at_the_end);
        println!("{}: {without:.0} {}, and {with:.0} with {}", day.title, day.measure, day.cure);
    }
    chart::draw(&played, &path)?;
    println!("wrote {}", path.display());
    Ok(())
}
