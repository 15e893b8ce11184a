//! Draws the main figures as bars: a row for each store, and a column for each figure.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Figure, Results};
use crate::input::Workload;
use crate::measures::Measure;
use crate::stores::StoreId;

pub const PLOTTED_MEASURES: [Measure; 3] = [Measure::Load, Measure::Gets, Measure::Scan];

// Lengths are in pixels.
const MARGIN: i32 = 14;
const NAMES_WIDTH: i32 = 112;
const COLUMN_WIDTH: i32 = 230;
/// Leaves room in the column for the time.
const LONGEST_BAR: f64 = 160.0;
const ROW_HEIGHT: i32 = 22;
const BAR_HEIGHT: i32 = 14;

const PBTREE_COLOUR: RGBColor = RGBColor(0, 114, 178);
const PEER_COLOUR: RGBColor = RGBColor(170, 176, 184);

type Page<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn write_plot(path: &Path, workload: &Workload, results: &Results) -> Result<()> {
    fs::write(path, plot(workload, results)?)
        .with_context(|| format!("cannot write {path:?}; choose another --plot"))
}

fn plot(workload: &Workload, results: &Results) -> Result<String> {
    let gets = in_words(workload.gets().keys.len() as u64);
    let columns = [
        (Figure::LoadThenRanges, "Load, then 1,024 ranges".to_owned()),
        (Figure::Gets, format!("{gets} gets, once merged")),
        (Figure::Scan, "Full scan, once merged".to_owned()),
    ];
    let ranking = results.ranking(Figure::LoadThenRanges);
    let stores: Vec<_> = ranking.into_iter().map(|(store, _)| store).collect();
    let caption = format!(
        "{} {} records, loaded unsorted. Shorter is better; each column has its own scale.",
        in_words(workload.count),
        workload.shape,
    );

    let caption_row = stores.len() as i32 + 1;
    let width = MARGIN + NAMES_WIDTH + COLUMN_WIDTH * columns.len() as i32;
    let height = middle_of(caption_row) + 2 * MARGIN;
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (width as u32, height as u32)).into_drawing_area();
    // A background of its own keeps the text readable on a dark page.
    page.fill(&WHITE)?;
    for (row, &store) in (1..).zip(&stores) {
        let at = (MARGIN, middle_of(row));
        write(&page, &store.to_string(), at, weight_of(store))?;
    }
    for (column, (figure, title)) in (0..).zip(columns) {
        let left = MARGIN + NAMES_WIDTH + COLUMN_WIDTH * column;
        write(&page, &title, (left, middle_of(0)), FontStyle::Bold)?;
        let times = stores.iter().map(|&it| (it, results.median(it, figure)));
        draw_bars(&page, left, &times.collect::<Vec<_>>())?;
    }
    let at = (MARGIN, middle_of(caption_row) + MARGIN / 2);
    write(&page, &caption, at, FontStyle::Normal)?;
    page.present()?;
    drop(page);
    Ok(svg)
}

fn draw_bars(page: &Page, left: i32, times: &[(StoreId, Option<f64>)]) -> Result<()> {
    let longest_seconds = times.iter().filter_map(|time| time.1).fold(0.0, f64::max);
    for (row, &(store, seconds)) in (1..).zip(times) {
        let Some(seconds) = seconds else { continue };
        let right = left + (LONGEST_BAR * seconds / longest_seconds).ceil() as i32;
        let middle = middle_of(row);
        let corners = [
            (left, middle - BAR_HEIGHT / 2),
            (right, middle + BAR_HEIGHT / 2),
        ];
        let colour = if store.is_peer() {
            PEER_COLOUR
        } else {
            PBTREE_COLOUR
        };
        page.draw(&Rectangle::new(corners, colour.filled()))?;
        // Two significant digits: runs differ by more than the third.
        let decimals = (1.0 - seconds.log10().floor()).max(0.0) as usize;
        let time = format!("{seconds:.decimals$} s");
        write(page, &time, (right + 6, middle), weight_of(store))?;
    }
    Ok(())
}

fn write(page: &Page, text: &str, at: (i32, i32), weight: FontStyle) -> Result<()> {
    let style = TextStyle::from(("sans-serif", 16, weight).into_font());
    let style = style.pos(Pos::new(HPos::Left, VPos::Center));
    Ok(page.draw_text(text, &style, at)?)
}

fn middle_of(row: i32) -> i32 {
    MARGIN + ROW_HEIGHT * row + ROW_HEIGHT / 2
}

fn weight_of(store: StoreId) -> FontStyle {
    if store.is_peer() {
        FontStyle::Normal
    } else {
        FontStyle::Bold
    }
}

fn in_words(count: u64) -> String {
    match count {
        ..1_000_000 => count.to_string(),
        _ => format!("{} million", count as f64 / 1e6),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Shape;

    #[test]
    fn each_bar_is_labelled_with_its_median() {
        let mut results = Results::default();
        for seconds in [9.0, 1.31, 0.5] {
            results.add(StoreId::Pbtree, Figure::LoadThenRanges, seconds);
        }
        results.add(StoreId::Redb, Figure::LoadThenRanges, 94.2);
        results.add(StoreId::Redb, Figure::Scan, 0.0712);
        let svg = plot(&Workload::new(Shape::Narrow, 0.001), &results).unwrap();
        for text in ["pbtree", "redb", "1.3 s", "94 s", "0.071 s"] {
            assert!(svg.lines().any(|line| line == text), "{text} in {svg}");
        }
    }
}
