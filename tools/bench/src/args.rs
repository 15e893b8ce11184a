//! The command line.

use std::path::{Path, PathBuf};

use clap::{Parser, ValueEnum};

use crate::input::Shape;
use crate::measures::{Measure, child};
use crate::report;
use crate::stores::StoreId;

/// Measures pbtree against other embedded stores, and checks that all give the same answers.
#[derive(Parser)]
#[command(name = "tools/bench/run", bin_name = "tools/bench/run")]
pub struct Args {
    /// Shapes of data, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    shapes: Vec<Shape>,

    /// Stores, separated by commas [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    stores: Vec<StoreId>,

    /// Measures, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    measures: Vec<Measure>,

    /// Select the cliff cases, except tenfold; adds to --measures
    #[arg(long)]
    cliffs: bool,

    /// Select the measures that have a Tuned target; adds to --measures
    #[arg(long)]
    tuned: bool,

    /// Run a peer only where a target names it, and cliff cases and latency only when selected
    #[arg(long)]
    pub targets_only: bool,

    /// How many runs each median is taken from
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub runs: u32,

    /// Multiplies the numbers of records, gets and short ranges
    #[arg(long, default_value_t = 1.0, value_parser = parse_scale)]
    pub scale: f64,

    /// Where the stores keep their files, on the disk to measure
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target"))]
    pub dir: PathBuf,

    /// Draw the first shape's medians of load, gets and scan into this file
    #[arg(long, value_name = "FILE.svg", value_parser = parse_plot)]
    pub plot: Option<PathBuf>,

    #[command(subcommand)]
    pub child: Option<child::Job>,
}

impl Args {
    pub fn shapes(&self) -> impl Iterator<Item = Shape> {
        chosen(&self.shapes)
    }

    pub fn stores(&self) -> impl Iterator<Item = StoreId> {
        chosen(&self.stores)
    }

    pub fn measures(&self) -> impl Iterator<Item = Measure> {
        let is_any_selected = self.cliffs || self.tuned || !self.measures.is_empty();
        chosen(&[]).filter(move |&measure: &Measure| {
            if is_any_selected {
                self.measures.contains(&measure)
                    || (self.cliffs && measure.is_cliff() && measure != Measure::Tenfold)
                    || (self.tuned && report::has_tuned_target(measure))
            } else {
                !self.targets_only || !(measure.is_cliff() || measure == Measure::Latency)
            }
        })
    }
}

/// The named variants in their declared order, or all of them when none is named.
fn chosen<T: ValueEnum + Copy + PartialEq>(named: &[T]) -> impl Iterator<Item = T> {
    let all = T::value_variants().iter().copied();
    all.filter(|variant| named.is_empty() || named.contains(variant))
}

fn parse_scale(text: &str) -> Result<f64, &'static str> {
    let scale = text
        .parse()
        .ok()
        .filter(|scale| (0.001..=100.0).contains(scale));
    scale.ok_or("give a number from 0.001 to 100")
}

/// A mistake shows now, and not after the measuring.
fn parse_plot(text: &str) -> Result<PathBuf, &'static str> {
    let path = Path::new(".").join(text);
    if path.extension().is_none_or(|extension| extension != "svg") || path.is_dir() {
        return Err("name a file that ends in .svg");
    }
    if !path.parent().is_some_and(Path::is_dir) {
        return Err("its directory does not exist; create it first");
    }
    Ok(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(flags: &str) -> Vec<Measure> {
        let args = Args::parse_from(["run"].into_iter().chain(flags.split_whitespace()));
        args.measures().collect()
    }

    #[test]
    fn shorthands_add_to_the_named_measures() {
        use Measure::*;
        let has = |flags, measures: [Measure; 5]| measures.map(|it| selected(flags).contains(&it));
        let probes = [Load, Size, Latency, Queue, Tenfold];
        assert_eq!(has("", probes), [true; 5]);
        assert_eq!(
            has("--targets-only", probes),
            [true, true, false, false, false]
        );
        assert_eq!(has("--cliffs", probes), [false, false, false, true, false]);
        assert_eq!(
            has("--tuned --measures tenfold", probes),
            [true, false, false, false, true]
        );
    }
}
