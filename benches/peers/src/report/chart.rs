//! A panel of bars for each load.

use std::path::Path;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::{conditions, short};
use crate::race::{Outcome, Row};
use crate::racers::Entrant;

const COLUMNS: usize = 2;
const MARGIN: i32 = 20;
const PANEL_WIDTH: i32 = 480;
const HEADER_HEIGHT: i32 = 84;
const LINE: i32 = 17;
const BARS_LEFT: i32 = 135;
const LONGEST_BAR: f64 = 260.0;

const INK: RGBColor = RGBColor(0x1f, 0x23, 0x28);
const FAINT: RGBColor = RGBColor(0x59, 0x63, 0x6e);
const OURS: RGBColor = RGBColor(0x09, 0x69, 0xda);
const ACTOR_POOL: RGBColor = RGBColor(0xe6, 0x9f, 0x00);
const PLAIN_POOL: RGBColor = RGBColor(0x5a, 0xb4, 0x9b);
const NO_POOL: RGBColor = RGBColor(0xaf, 0xb8, 0xc1);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn draw(outcomes: &[Outcome], rounds: usize, path: &Path) -> Result<()> {
    let band_height = |band: &[Outcome]| band.iter().map(panel_height).max().unwrap_or(0);
    let height = HEADER_HEIGHT + outcomes.chunks(COLUMNS).map(band_height).sum::<i32>();
    let width = MARGIN + COLUMNS as i32 * PANEL_WIDTH;
    let area = SVGBackend::new(path, (width as u32, height as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    header(&area, rounds)?;
    let mut top = HEADER_HEIGHT;
    for band in outcomes.chunks(COLUMNS) {
        for (column, outcome) in (0..).zip(band) {
            panel(&area, outcome, MARGIN + column * PANEL_WIDTH, top)?;
        }
        top += band_height(band);
    }
    Ok(area.present()?)
}

fn header(area: &Area, rounds: usize) -> Result<()> {
    text(area, &conditions(rounds), (MARGIN, MARGIN), 16, INK)?;
    let legend = [
        (OURS, "actix-pool"),
        (ACTOR_POOL, "actor pools"),
        (PLAIN_POOL, "plain pools"),
        (NO_POOL, "no pool"),
    ];
    for (place, (colour, name)) in (0..).zip(legend) {
        let (left, top) = (MARGIN + place * 120, MARGIN + 26);
        bar(area, (left, top), 12, colour)?;
        text(area, name, (left + 18, top + 1), 15, INK)?;
    }
    Ok(())
}

fn panel_height(outcome: &Outcome) -> i32 {
    LINE * (outcome.rows.len() + 4) as i32
}

fn panel(area: &Area, outcome: &Outcome, left: i32, top: i32) -> Result<()> {
    // Rates rather than times, so that the slowest pool does not squeeze the close race at the front.
    let is_rate = outcome.load.work.is_timed_by_the_job();
    let figure = |row: &Row| if is_rate { 1e6 / row.median(0) } else { row.median(0) };
    let unit = if is_rate {
        "thousand jobs a second: longer is better".to_owned()
    } else {
        format!("{}: shorter is better", outcome.load.metrics[0])
    };
    text(area, outcome.load.title, (left, top), 19, INK)?;
    text(area, &unit, (left, top + LINE + 2), 14, FAINT)?;

    let greatest = outcome.rows.iter().map(figure).fold(f64::MIN_POSITIVE, f64::max);
    let mut y = top + 2 * LINE + 4;
    for row in &outcome.rows {
        let length = (figure(row) / greatest * LONGEST_BAR).round() as i32;
        text(area, row.entrant.name(), (left, y + 1), 15, INK)?;
        bar(area, (left + BARS_LEFT, y), length, colour(row.entrant))?;
        text(area, &short(figure(row)), (left + BARS_LEFT + length + 5, y + 1), 15, INK)?;
        y += LINE;
    }
    Ok(())
}

fn colour(entrant: Entrant) -> RGBColor {
    match entrant {
        Entrant::Ours | Entrant::OursBlocking | Entrant::OursPlain | Entrant::OtherBuild => OURS,
        _ if entrant.is_actor_pool() => ACTOR_POOL,
        _ if entrant.is_plain_pool() => PLAIN_POOL,
        _ => NO_POOL,
    }
}

fn bar(area: &Area, (left, top): (i32, i32), length: i32, colour: RGBColor) -> Result<()> {
    Ok(area.draw(&Rectangle::new([(left, top), (left + length, top + 12)], colour.filled()))?)
}

fn text(area: &Area, words: &str, at: (i32, i32), size: i32, colour: RGBColor) -> Result<()> {
    Ok(area.draw_text(words, &("sans-serif", size).into_font().color(&colour), at)?)
}
