//! Plans the trials of a run, and gives their scripts what they share.

mod beyond;
pub mod child;
mod cliffs;
mod combining;
mod commits;
mod concurrency;
mod followers;
mod group;
pub mod holder;
mod large;
mod latency;
mod measure;
mod probes;
mod reads;
mod real;
mod streams;

use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tempfile::TempDir;

pub use self::group::Group;
use self::holder::Holder;
pub use self::measure::Measure;
use self::measure::Script;
use crate::args::Args;
use crate::checksum::Checksum;
use crate::input::{Gets, Mix, Order, Scans, Shape, Workload};
use crate::report::{self, Figure, Shared, Stream};
use crate::stores::{Store, StoreId};

/// Cases that last a fraction of a second take turns, so that a slow spell of the machine hits all.
const TURNS_PER_RUN: usize = 3;

/// The trials behind one table of results: those of a group, on a shape.
pub struct Round {
    pub group: Group,
    pub shape: Shape,
    pub trials: Vec<Trial>,
}

impl Round {
    pub fn plan(args: &Args) -> Vec<Self> {
        let on_each_shape = |&group| {
            args.shapes().map(move |shape| Self {
                group,
                shape,
                trials: Trial::plan(args, group, shape),
            })
        };
        let rounds = Group::value_variants().iter().flat_map(on_each_shape);
        rounds.filter(|round| !round.trials.is_empty()).collect()
    }

    pub fn includes(&self, measure: Measure) -> bool {
        self.trials.iter().any(|trial| trial.includes(measure))
    }

    /// Takes memory away from the machine, if this round is to run short of it.
    pub fn hold_memory(&self, workload: &Workload, args: &Args) -> Result<Option<Holder>> {
        if self.group != Group::BeyondMemory {
            return Ok(None);
        }
        if beyond::ORDERED_READS
            .iter()
            .any(|&read| self.includes(read))
        {
            // Sorting the keys takes more memory than will be left.
            workload.streamed().work_out_order();
        }
        Holder::leaving(args.memory_left_bytes()).map(Some)
    }
}

/// One store going through one script, or all the stores that take turns at commits.
pub struct Trial {
    script: Script,
    entrants: Vec<Entrant>,
}

/// A store, and which of a script's measures it takes.
struct Entrant {
    store: StoreId,
    measures: Vec<Measure>,
}

impl Trial {
    /// The trials of one run, with the stores that will be compared next to each other.
    fn plan(args: &Args, group: Group, shape: Shape) -> Vec<Self> {
        let selected = || args.measures().filter(|measure| measure.group() == group);
        let mut scripts: Vec<_> = selected().map(Measure::script).collect();
        scripts.dedup();
        let wanted = |store, measure: Measure| {
            // Latency has no target, and runs no peer.
            let is_needed =
                measure == Measure::Latency || report::has_target(shape, store, measure);
            measure.applies_to(store, shape) && (is_needed || !args.targets_only)
        };
        let mut trials: Vec<Self> = Vec::new();
        for script in scripts {
            for store in args.stores() {
                let measures = selected().filter(|measure| measure.script() == script);
                let measures: Vec<_> = measures.filter(|&measure| wanted(store, measure)).collect();
                if measures.is_empty() {
                    continue;
                }
                let entrant = Entrant { store, measures };
                match trials.last_mut() {
                    Some(last) if script == Script::Commits && last.script == script => {
                        last.entrants.push(entrant);
                    }
                    _ => trials.push(Self {
                        script,
                        entrants: vec![entrant],
                    }),
                }
            }
        }
        trials
    }

    fn includes(&self, measure: Measure) -> bool {
        (self.entrants.iter()).any(|entrant| entrant.measures.contains(&measure))
    }

    pub fn includes_pbtree(&self) -> bool {
        (self.entrants.iter()).any(|entrant| entrant.store.is_pbtree())
    }

    pub fn run(&self, workload: &Workload, args: &Args, record: Recorder) -> Result<()> {
        if self.script == Script::Commits {
            return commits::run(&self.entrants, workload, &args.dir, record);
        }
        self.entrants.iter().try_for_each(|entrant| {
            let bench = &mut Bench {
                store: entrant.store,
                measures: &entrant.measures,
                workload,
                args,
                record,
            };
            self.run_alone(bench).context(entrant.store)
        })
    }

    fn run_alone(&self, bench: &mut Bench) -> Result<()> {
        match self.script {
            Script::Reads => reads::run(bench),
            Script::Commits => unreachable!("no store commits alone"),
            Script::Alone(Measure::Threads) => concurrency::threads(bench),
            Script::Alone(Measure::Writer) => concurrency::writer(bench),
            Script::Alone(Measure::Memory) => large::memory(bench),
            Script::Alone(Measure::Growth) => large::growth(bench),
            Script::Alone(Measure::Transaction) => large::transaction(bench),
            Script::Alone(Measure::Recovery) => large::recovery(bench),
            Script::Alone(Measure::Latency) => latency::run(bench),
            Script::Alone(Measure::Sorted) => cliffs::loads::in_order(bench, Order::Sorted),
            Script::Alone(Measure::Reversed) => cliffs::loads::in_order(bench, Order::Reversed),
            Script::Alone(Measure::Duplicates) => cliffs::loads::in_order(bench, Order::Duplicates),
            Script::Alone(Measure::SmallLoads) => cliffs::loads::small(bench),
            Script::Unmerged => cliffs::tables::unmerged(bench),
            Script::Merged => cliffs::tables::merged(bench),
            Script::Alone(Measure::Queue) => cliffs::queue::run(bench),
            Script::Alone(Measure::Stream) => streams::indexer::run(bench, Stream::Plain),
            Script::Alone(Measure::StreamRanges) => {
                streams::indexer::run(bench, Stream::WithRanges)
            }
            Script::Alone(Measure::StreamTenfold) => streams::indexer::run(bench, Stream::Tenfold),
            Script::Alone(Measure::SharedCounter) => streams::shared::run(bench, Shared::Counter),
            Script::Alone(Measure::SharedQueue) => streams::shared::run(bench, Shared::Queue),
            Script::Alone(Measure::Pops) => streams::writes::pops(bench),
            Script::Alone(Measure::Scattered) => streams::writes::scattered(bench),
            Script::Alone(Measure::ManyTables) => streams::writes::many_tables(bench),
            Script::Alone(Measure::Real) => real::run(bench),
            Script::Alone(Measure::LargeValues) => real::large_values(bench),
            Script::Alone(Measure::Count) => combining::count(bench),
            Script::Alone(Measure::Feeds) => combining::feeds(bench),
            Script::Alone(Measure::FollowerGets) => followers::gets(bench),
            Script::Alone(Measure::FollowedCommits) => {
                followers::commits(bench, true)?;
                followers::commits(bench, false)
            }
            Script::Alone(Measure::Tenfold) => cliffs::loads::tenfold(bench),
            Script::BeyondMemory => beyond::run(bench),
            Script::Alone(shared) => unreachable!("{shared:?} is part of a longer script"),
        }
    }
}

/// Takes each figure as soon as it is known.
type Recorder<'a> = &'a mut dyn FnMut(StoreId, Figure, f64) -> Result<()>;

/// What a script works with.
struct Bench<'a> {
    store: StoreId,
    measures: &'a [Measure],
    workload: &'a Workload,
    args: &'a Args,
    record: Recorder<'a>,
}

impl Bench<'_> {
    fn wants(&self, measure: Measure) -> bool {
        self.measures.contains(&measure)
    }

    fn record(&mut self, figure: Figure, value: f64) -> Result<()> {
        (self.record)(self.store, figure, value)
    }

    fn scratch(&self) -> Result<TempDir> {
        let scratch = scratch_in(&self.args.dir)?;
        let times_a_load = |measure: &Measure| {
            use Measure::{Count, Feeds, Load, Merge, Real, Transaction};
            matches!(measure, Load | Merge | Real | Count | Feeds | Transaction)
        };
        if self.measures.iter().any(times_a_load) {
            touch_free_memory(self.args.scale.min(1.0))?;
        }
        Ok(scratch)
    }
}

/// A virtual machine's host takes free memory back, and is slow to return it. Without this, a
/// store's time would depend on how much the store before it had just freed.
fn touch_free_memory(scale: f64) -> Result<()> {
    const BYTES: f64 = (3u64 << 30) as f64;
    let mut memory = memmap2::MmapMut::map_anon((BYTES * scale) as usize)?;
    // Small pages would come from the fragments, which the host leaves alone anyway.
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    memory.iter_mut().step_by(4096).for_each(|byte| *byte = 1);
    std::hint::black_box(&memory);
    Ok(())
}

/// A new directory, which is deleted when it is dropped.
fn scratch_in(dir: &Path) -> Result<TempDir> {
    let scratch = fs::create_dir_all(dir)
        .and_then(|()| TempDir::with_prefix_in("pbtree-bench-", dir))
        .with_context(|| format!("cannot write in {dir:?}; choose another --dir"))?;
    // Otherwise this store's first sync pays for the deletion of the last store's files.
    if cfg!(unix) {
        File::open(dir)?.sync_all()?;
    }
    Ok(scratch)
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64())
}

fn time_gets(store: &dyn Store, gets: &Gets) -> Result<f64> {
    time_answer(gets.answer, || store.get_each(&gets.keys)).context("in gets")
}

fn time_get_many(store: &dyn Store, gets: &Gets) -> Result<f64> {
    time_answer(gets.answer, || store.get_many(&gets.keys)).context("in get_many")
}

fn time_scans(store: &dyn Store, scans: &Scans) -> Result<f64> {
    time_answer(scans.answer, || store.scan_each(&scans.scans)).context("in scans")
}

fn time_mix(store: &dyn Store, mix: &Mix) -> Result<f64> {
    time_answer(mix.answer, || store.mix(&mix.operations)).context("in mixed reads and writes")
}

/// A time counts only when the answer is right.
fn time_answer(expected: Checksum, query: impl FnOnce() -> Result<Checksum>) -> Result<f64> {
    seconds(|| query()?.must_equal(expected))
}

/// Runs `work` on `count` threads, giving each its number, and waits for them all.
fn on_threads<T: Send>(count: usize, work: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
    let work = &work;
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count)
            .map(|number| scope.spawn(move || work(number)))
            .collect();
        threads.into_iter().map(join).collect()
    })
}

fn join<T>(thread: std::thread::ScopedJoinHandle<T>) -> T {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
