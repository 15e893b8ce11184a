//! Collects figures and prints them: each as it arrives, then the medians, then the targets.

mod figure;
mod plot;
mod targets;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Result, Write};
use std::thread::available_parallelism;

pub use figure::{Call, ColdRead, Figure, Statistic};
pub use plot::{PLOTTED_MEASURES, write_plot};
pub use targets::{has_target, has_tuned_target};

use crate::args::Args;
use crate::input::{Shape, Workload};
use crate::stores::StoreId;

/// Every sample of one shape.
#[derive(Default)]
pub struct Results(BTreeMap<(Figure, StoreId), Vec<f64>>);

impl Results {
    pub fn add(&mut self, store: StoreId, figure: Figure, value: f64) {
        let samples = self.0.entry((figure, store)).or_default();
        samples.push(value);
        samples.sort_by(f64::total_cmp);
    }

    fn median(&self, store: StoreId, figure: Figure) -> Option<f64> {
        let samples = self.0.get(&(figure, store))?;
        Some(samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2]))
    }

    /// The median of each store that has this figure, lowest first.
    fn ranking(&self, figure: Figure) -> Vec<(StoreId, f64)> {
        let stores = self.0.keys().filter(|key| key.0 == figure);
        let mut ranking: Vec<_> = stores
            .filter_map(|&(_, store)| Some((store, self.median(store, figure)?)))
            .collect();
        ranking.sort_by(|left, right| left.1.total_cmp(&right.1));
        ranking
    }
}

pub fn write_preamble(out: &mut impl Write, args: &Args) -> Result<()> {
    let (cores, runs, dir) = (available_parallelism()?, args.runs, &args.dir);
    writeln!(
        out,
        "Cores: {cores}. Runs: {runs} (one for a peer that takes over a minute). Files: {dir:?}."
    )?;
    writeln!(
        out,
        "Memory is RssAnon, which only Linux reports; elsewhere it is left out."
    )?;
    if args.scale != 1.0 {
        writeln!(
            out,
            "Scale {}: labels and targets are those of the full size.",
            args.scale
        )?;
    }
    Ok(())
}

pub fn write_heading(out: &mut impl Write, workload: &Workload) -> Result<()> {
    writeln!(
        out,
        "\n== {}: {} records ==",
        workload.shape, workload.count
    )
}

pub fn write_sample(
    out: &mut impl Write,
    run: u32,
    store: StoreId,
    figure: Figure,
    value: f64,
) -> Result<()> {
    writeln!(
        out,
        "run {run}  {store:<13} {:<31}{:>11}",
        figure.label(),
        figure.unit().show(value)
    )
}

pub fn write_medians(out: &mut impl Write, shape: Shape, results: &Results) -> Result<()> {
    let (figures, stores): (BTreeSet<Figure>, BTreeSet<StoreId>) =
        results.0.keys().copied().unzip();
    let header: String = stores.iter().map(|store| format!("{store:>13}")).collect();
    writeln!(out, "\n{:<31}{header}", format!("Medians, {shape}"))?;
    for figure in figures {
        let cell = |&store| {
            let median = results.median(store, figure);
            format!(
                "{:>13}",
                median
                    .map(|value| figure.unit().show(value))
                    .unwrap_or_default()
            )
        };
        let cells: String = stores.iter().map(cell).collect();
        writeln!(out, "{:<31}{}", figure.label(), cells.trim_end())?;
    }
    Ok(())
}

pub fn write_targets(out: &mut impl Write, shape: Shape, results: &Results) -> Result<()> {
    let judged: Vec<_> = targets::targets_for(shape)
        .filter_map(|target| Some((target.figure, target.judge(results)?)))
        .collect();
    if !judged.is_empty() {
        writeln!(out, "\nTargets, {shape}")?;
    }
    for (figure, verdict) in judged {
        let mut line = format!(
            "{:<31}{:<29}{:>10}",
            figure.label(),
            verdict.against,
            verdict.measured
        );
        for limit in verdict.limits {
            line += &format!(
                "   {} {:<6}",
                limit.text,
                if limit.met { "met" } else { "MISSED" }
            );
        }
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
