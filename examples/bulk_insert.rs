//! Many callers each insert one row into a SQLite file and get its id: first singly, and then gathered.
//!
//! `cargo run --release --example bulk_insert`

use std::collections::HashMap;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Instant;

use actix_pool::{Gathered, Input, PoolSupervisor, Stateful};
use futures::{StreamExt, TryStreamExt, stream};
use rusqlite::Connection;

const ROWS: usize = 4_000;
const CALLERS: usize = 200;

/// Inserts the rows in one transaction, and gives their ids.
fn insert_all(db: &mut Connection, names: &[String]) -> rusqlite::Result<Vec<i64>> {
    let transaction = db.transaction()?;
    let mut insert = transaction.prepare("INSERT INTO visitors (name) VALUES (?1)")?;
    let ids = names.iter().map(|name| insert.insert([name])).collect::<Result<_, _>>()?;
    drop(insert);
    transaction.commit()?;
    Ok(ids)
}

/// One reply for each caller: its id, or why the transaction failed.
fn answer(db: &mut Connection, Gathered(names): Gathered<String>) -> Vec<Result<i64, String>> {
    match insert_all(db, &names) {
        Ok(ids) => ids.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error.to_string()); names.len()],
    }
}

/// Fills a new file with up to `most` rows in a transaction, checks it, and gives the rows a second.
async fn fill(path: PathBuf, most: usize) -> Result<f64, Box<dyn Error>> {
    Connection::open(&path)?.execute("CREATE TABLE visitors (id INTEGER PRIMARY KEY, name TEXT)", [])?;
    let file = path.clone();
    let worker = move |_| Connection::open(&file).map(|db| Stateful::new(db).with_fn(answer));
    let pool = PoolSupervisor::try_builder(worker).workers(1).gather(most).start()?;
    pool.ready().await?;

    let start = Instant::now();
    let caller = async |number| {
        let name = format!("visitor {number}");
        Ok::<_, Box<dyn Error>>((pool.send(Input::new(name.clone())).await??, name))
    };
    let told: HashMap<i64, String> =
        stream::iter(0..ROWS).map(caller).buffer_unordered(CALLERS).try_collect().await?;
    let rate = ROWS as f64 / start.elapsed().as_secs_f64();
    pool.close().await;

    if told.len() != ROWS || told != read_table(&path)? {
        return Err("the table does not hold the ids that the callers were told".into());
    }
    Ok(rate)
}

fn read_table(path: &Path) -> rusqlite::Result<HashMap<i64, String>> {
    let db = Connection::open(path)?;
    db.prepare("SELECT id, name FROM visitors")?
        .query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect()
}

#[actix::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let singly = fill(folder.path().join("singly.db"), 1).await?;
    println!("singly:   {singly:>8.0} rows a second");
    let gathered = fill(folder.path().join("gathered.db"), CALLERS).await?;
    println!("gathered: {gathered:>8.0} rows a second, {:.1}x", gathered / singly);
    println!("all {ROWS} ids of each run match the table");
    Ok(())
}
