//! Measures pbtree against its peers. `docs/benchmarks.md` gives the method.
//!
//! `input` makes records, queries and their right answers. `stores` puts each store behind one
//! trait. `measures` times them, and `report` sets the figures beside their targets.

mod args;
mod checksum;
mod input;
mod measures;
mod report;
mod stores;

use std::collections::HashSet;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, error::ErrorKind};

use args::Args;
use input::{Shape, Workload};
use measures::Trial;
use report::Results;

/// A peer that needs longer than this for a trial runs it only once.
const SLOW_TRIAL: Duration = Duration::from_secs(60);

fn main() -> ExitCode {
    let args = Args::parse();
    let outcome = match &args.child {
        Some(job) => measures::child::run(job),
        None => run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>();
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

fn run(args: &Args) -> Result<()> {
    let plans: Vec<(Shape, Vec<Trial>)> = args
        .shapes()
        .map(|shape| (shape, Trial::plan(args, shape)))
        .filter(|(_, trials)| !trials.is_empty())
        .collect();
    if plans.is_empty() {
        refuse("none of these measures applies to these stores and shapes; see --help");
    }
    let is_planned = |&measure| plans[0].1.iter().any(|trial| trial.includes(measure));
    if args.plot.is_some() && !report::PLOTTED_MEASURES.iter().all(is_planned) {
        refuse("--plot draws three measures; add --measures load,gets,scan");
    }

    let out = &mut io::stdout();
    report::write_preamble(out, args)?;
    let mut plot = args.plot.as_deref();
    for (shape, trials) in plans {
        let workload = Workload::new(shape, args.scale);
        let results = run_shape(out, args, &workload, &trials)?;
        if let Some(path) = plot.take() {
            report::write_plot(path, &workload, &results)?;
        }
    }
    writeln!(
        out,
        "\nEvery answer had the checksum that the input predicts."
    )?;
    Ok(())
}

/// Ends the program as a wrong flag does.
fn refuse(message: &str) -> ! {
    Args::command()
        .error(ErrorKind::ArgumentConflict, message)
        .exit()
}

/// Stores take turns within each run, so that a slow spell of the machine hits them all.
fn run_shape(
    out: &mut impl Write,
    args: &Args,
    workload: &Workload,
    trials: &[Trial],
) -> Result<Results> {
    let shape = workload.shape;
    report::write_heading(out, workload)?;

    let mut results = Results::default();
    let mut slow = HashSet::new();
    for run in 1..=args.runs {
        for (position, trial) in trials.iter().enumerate() {
            if slow.contains(&position) {
                continue;
            }
            let start = Instant::now();
            let mut record = |store, figure, value| {
                results.add(store, figure, value);
                Ok(report::write_sample(out, run, store, figure, value)?)
            };
            trial
                .run(workload, &args.dir, &mut record)
                .with_context(|| format!("on the {shape} shape"))?;
            if !trial.includes_pbtree() && start.elapsed() > SLOW_TRIAL {
                slow.insert(position);
            }
        }
    }
    report::write_medians(out, shape, &results)?;
    report::write_targets(out, shape, &results)?;
    Ok(results)
}
