//! The targets for pbtree's figures.

use super::Results;
use super::figure::{ColdRead, Figure, Unit};
use crate::input::Order;
use crate::input::Shape::{self, Narrow, Text, Wide};
use crate::measures::Measure;
use crate::stores::StoreId::{self, Fjall, Pbtree, Rocksdb, RocksdbBulk, SortLmdb};

const ALL: &[Shape] = &[Narrow, Wide, Text];
/// The default memory budget, plus 64 MiB.
const MEMORY_LIMIT_BYTES: f64 = ((256 + 64) << 20) as f64;
/// More than this many times the best peer's time is a cliff.
const CLIFF_RATIO: f64 = 2.0;
/// A job's second half over its first: 1 if its time is linear, 3 if it is quadratic.
const MOST_SLOWDOWN: f64 = 1.5;

pub struct Target {
    measure: Measure,
    shapes: &'static [Shape],
    pub figure: Figure,
    rule: Rule,
}

enum Rule {
    /// At most these fractions of a peer's figure: First, then Tuned.
    Peer(StoreId, f64, f64),
    /// At most [`CLIFF_RATIO`] times the figure of the fastest peer that ran.
    BestPeer,
    /// The same, against another of the peers' figures.
    BestPeerAt(Figure),
    AtMost(f64),
    AtMostTimes(f64, Figure),
    AtLeastTimes(f64, Figure),
    /// At most twice another of pbtree's times, plus this many seconds.
    AtMostTwicePlus(Figure, f64),
}

#[rustfmt::skip]
const TARGETS: &[Target] = {
    use {Figure as F, Measure as M, Rule::*};
    const fn target(measure: M, shapes: &'static [Shape], figure: F, rule: Rule) -> Target {
        Target { measure, shapes, figure, rule }
    }
    const fn cold(merged: bool, read: ColdRead) -> Figure {
        F::Cold { merged, read }
    }
    &[
        target(M::Load,          &[Narrow],       F::LoadThenRanges, Peer(SortLmdb,    1.0 / 3.0,  1.0 / 4.0)),
        target(M::Load,          &[Narrow],       F::LoadThenRanges, Peer(RocksdbBulk, 1.0 / 10.0, 1.0 / 14.0)),
        target(M::Load,          &[Wide],         F::LoadThenRanges, Peer(SortLmdb,    1.0 / 2.0,  1.0 / 2.5)),
        target(M::Load,          &[Wide],         F::LoadThenRanges, Peer(RocksdbBulk, 1.0 / 4.0,  1.0 / 5.0)),
        target(M::Load,          &[Text],         F::LoadThenRanges, Peer(RocksdbBulk, 1.0 / 2.5,  1.0 / 4.0)),
        target(M::Merge,         &[Narrow, Wide], F::LoadThenMerge,  Peer(SortLmdb, 1.0, 0.7)),
        target(M::Gets,          &[Narrow, Wide], F::Gets,           Peer(SortLmdb, 1.0, 0.6)),
        target(M::Gets,          &[Text],         F::Gets,           Peer(SortLmdb, 1.0, 0.9)),
        target(M::ShortRanges,   &[Narrow, Wide], F::ShortRanges,    Peer(SortLmdb, 1.0, 0.7)),
        target(M::ShortRanges,   &[Text],         F::ShortRanges,    Peer(SortLmdb, 1.0, 1.0)),
        target(M::Scan,          &[Narrow, Wide], F::Scan,           Peer(SortLmdb, 0.8, 0.5)),
        target(M::Scan,          &[Text],         F::Scan,           Peer(SortLmdb, 0.8, 1.0)),
        target(M::FirstGets,     &[Narrow, Wide], F::FirstGets,      Peer(SortLmdb, 2.0, 1.5)),
        target(M::Commits,       ALL,             F::Commits,        Peer(Fjall,    1.2, 1.0)),
        target(M::ThreadCommits, ALL,             F::ThreadCommits,  Peer(Rocksdb,  1.3, 1.0)),
        target(M::BatchCommits,  ALL,             F::BatchCommits,   Peer(Fjall,    2.0, 1.0)),

        target(M::Size,        &[Narrow], F::LoadedSize,                  AtMost(1.05)),
        target(M::Size,        &[Narrow], F::CompactedSize,               AtMost(1.05)),
        target(M::Size,        &[Wide],   F::LoadedSize,                  AtMost(1.10)),
        target(M::Size,        &[Wide],   F::CompactedSize,               AtMost(1.10)),
        target(M::Size,        ALL,       F::MergingSize,                 AtMost(1.5)),
        target(M::Threads,     ALL,       F::QueryRate { threads: 2 },    AtLeastTimes(1.7, F::QueryRate { threads: 1 })),
        target(M::Threads,     ALL,       F::QueryRate { threads: 32 },   AtLeastTimes(0.9, F::QueryRate { threads: 2 })),
        target(M::Writer,      ALL,       F::WriterP99 { merging: true }, AtMostTwicePlus(F::WriterP99 { merging: false }, 0.001)),
        target(M::Memory,      ALL,       F::Memory,                      AtMost(MEMORY_LIMIT_BYTES)),
        target(M::Memory,      &[Narrow], F::TenfoldMemory,               AtMost(MEMORY_LIMIT_BYTES)),
        target(M::Growth,      &[Narrow], F::TenfoldLoadPerRecord,        AtMostTimes(1.3, F::LoadPerRecord)),
        target(M::Transaction, &[Narrow], F::Transaction,                 AtMostTimes(3.0, F::Loader)),
        target(M::Transaction, &[Narrow], F::TransactionMemory,           AtMost(MEMORY_LIMIT_BYTES)),
        target(M::Recovery,    &[Narrow], F::SmallRecovery,               AtMost(1.0)),
        target(M::Recovery,    &[Narrow], F::LargeRecovery,               AtMost(1.0)),
        // "About equal", with room for the noise of a few syncs.
        target(M::Recovery,    &[Narrow], F::LargeRecovery,               AtMostTwicePlus(F::SmallRecovery, 0.010)),

        target(M::Sorted,        ALL,       F::OrderedLoad(Order::Sorted),     BestPeer),
        target(M::Reversed,      ALL,       F::OrderedLoad(Order::Reversed),   BestPeer),
        target(M::Duplicates,    ALL,       F::OrderedLoad(Order::Duplicates), BestPeer),
        target(M::SmallLoads,    ALL,       F::SmallLoads,                     BestPeer),
        target(M::SmallLoads,    ALL,       F::SmallLoadsSlowdown,             AtMost(MOST_SLOWDOWN)),
        target(M::SmallLoads,    ALL,       F::ReadsAfterSmallLoads,           BestPeer),
        target(M::Sweep,         ALL,       F::Sweep,                          BestPeer),
        target(M::Sweep,         ALL,       F::LoadThenSweep,                  BestPeer),
        target(M::YcsbAUnmerged, ALL,       F::YcsbA { merged: false },        BestPeer),
        target(M::YcsbA,         ALL,       F::YcsbA { merged: true },         BestPeer),
        target(M::YcsbCUnmerged, ALL,       F::YcsbC { merged: false },        BestPeer),
        target(M::YcsbC,         ALL,       F::YcsbC { merged: true },         BestPeer),
        target(M::Cold,          ALL,       cold(false, ColdRead::Gets),       BestPeerAt(cold(true, ColdRead::Gets))),
        target(M::Cold,          ALL,       cold(false, ColdRead::Ranges),     BestPeerAt(cold(true, ColdRead::Ranges))),
        target(M::Cold,          ALL,       cold(false, ColdRead::Scan),       BestPeerAt(cold(true, ColdRead::Scan))),
        target(M::Cold,          ALL,       cold(true, ColdRead::Gets),        BestPeer),
        target(M::Cold,          ALL,       cold(true, ColdRead::Ranges),      BestPeer),
        target(M::Cold,          ALL,       cold(true, ColdRead::Scan),        BestPeer),
        target(M::Queue,         ALL,       F::Queue,                          BestPeer),
        target(M::Queue,         ALL,       F::QueueSlowdown,                  AtMost(MOST_SLOWDOWN)),
        target(M::Tenfold,       &[Narrow], F::TenfoldLoadThenRanges,          BestPeer),
        target(M::Tenfold,       &[Narrow], F::TenfoldFirstGets,               BestPeer),
        target(M::Tenfold,       &[Narrow], F::TenfoldLoadThenMerge,           BestPeer),
        target(M::Tenfold,       &[Narrow], F::TenfoldGets,                    BestPeer),
    ]
};

pub fn targets_for(shape: Shape) -> impl Iterator<Item = &'static Target> {
    TARGETS
        .iter()
        .filter(move |target| target.shapes.contains(&shape))
}

/// Whether some target needs this store's figures from this measure.
pub fn has_target(shape: Shape, store: StoreId, measure: Measure) -> bool {
    targets_for(shape)
        .filter(|target| target.measure == measure)
        .any(|target| match target.rule {
            _ if store == Pbtree => true,
            Rule::Peer(peer, ..) => peer == store,
            Rule::BestPeer | Rule::BestPeerAt(_) => store.is_peer(),
            _ => false,
        })
}

pub fn has_tuned_target(measure: Measure) -> bool {
    TARGETS
        .iter()
        .any(|target| target.measure == measure && matches!(target.rule, Rule::Peer(..)))
}

/// A target beside what was measured, ready to print.
pub struct Verdict {
    pub against: String,
    pub measured: String,
    pub limits: Vec<Limit>,
}

pub struct Limit {
    pub text: String,
    pub met: bool,
}

impl Target {
    /// `None` when a figure that the target needs was not measured.
    pub fn judge(&self, results: &Results) -> Option<Verdict> {
        let own = |figure| results.median(Pbtree, figure);
        let value = own(self.figure)?;
        let limit = |name, unit: Unit, bound, met| Limit {
            text: format!("{name} {}", unit.show(bound)),
            met,
        };
        let at_most = |name, unit, value, bound| limit(name, unit, bound, value <= bound);
        let beside_best_peer = |figure| {
            let mut ranking = results.ranking(figure).into_iter();
            let (peer, best) = ranking.find(|(store, _)| store.is_peer())?;
            let limit = at_most("at most", Unit::Ratio, value / best, CLIFF_RATIO);
            let against = format!("/ best peer ({peer})");
            Some((against, Unit::Ratio, value / best, vec![limit]))
        };

        let (against, unit, measured, limits) = match self.rule {
            Rule::Peer(peer, first, tuned) => {
                let ratio = value / results.median(peer, self.figure)?;
                let limits = [("First", first), ("Tuned", tuned)];
                let limits = limits.map(|(name, bound)| at_most(name, Unit::Ratio, ratio, bound));
                (format!("/ {peer}"), Unit::Ratio, ratio, limits.into())
            }
            Rule::BestPeer => beside_best_peer(self.figure)?,
            Rule::BestPeerAt(figure) => beside_best_peer(figure)?,
            Rule::AtMost(bound) => {
                let unit = self.figure.unit();
                (
                    String::new(),
                    unit,
                    value,
                    vec![at_most("at most", unit, value, bound)],
                )
            }
            Rule::AtMostTimes(bound, other) => {
                let ratio = value / own(other)?;
                let limit = at_most("at most", Unit::Ratio, ratio, bound);
                (
                    format!("/ {}", other.label()),
                    Unit::Ratio,
                    ratio,
                    vec![limit],
                )
            }
            Rule::AtLeastTimes(bound, other) => {
                let ratio = value / own(other)?;
                let limit = limit("at least", Unit::Ratio, bound, ratio >= bound);
                (
                    format!("/ {}", other.label()),
                    Unit::Ratio,
                    ratio,
                    vec![limit],
                )
            }
            Rule::AtMostTwicePlus(other, slack_seconds) => {
                let unit = self.figure.unit();
                let limit = at_most("at most", unit, value, 2.0 * own(other)? + slack_seconds);
                let against = format!(
                    "vs 2 x {} + {}",
                    unit.show(own(other)?),
                    unit.show(slack_seconds)
                );
                (against, unit, value, vec![limit])
            }
        };
        Some(Verdict {
            against,
            measured: unit.show(measured),
            limits,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(samples: &[(StoreId, Figure, f64)]) -> Vec<bool> {
        let mut results = Results::default();
        samples
            .iter()
            .for_each(|&(store, figure, value)| results.add(store, figure, value));
        let verdicts = targets_for(Narrow).filter_map(|target| target.judge(&results));
        verdicts
            .flat_map(|verdict| verdict.limits)
            .map(|limit| limit.met)
            .collect()
    }

    #[test]
    fn a_median_can_meet_first_and_miss_tuned() {
        let gets = |store, seconds| (store, Figure::Gets, seconds);
        let samples = [
            gets(Pbtree, 0.1),
            gets(Pbtree, 9.0),
            gets(Pbtree, 1.6),
            gets(SortLmdb, 2.0),
        ];
        assert_eq!(verdicts(&samples), [true, false]);
        assert!(
            verdicts(&samples[..3]).is_empty(),
            "no verdict without the peer"
        );
    }

    #[test]
    fn a_cliff_is_judged_against_the_fastest_peer() {
        let queue = |store, seconds| (store, Figure::Queue, seconds);
        let samples = [queue(Pbtree, 1.0), queue(Fjall, 0.6), queue(Rocksdb, 0.4)];
        assert!(verdicts(&samples[..1]).is_empty(), "pbtree is no peer");
        assert_eq!(verdicts(&samples[..2]), [true]);
        assert_eq!(verdicts(&samples), [false]);
    }

    #[test]
    fn rates_must_reach_their_target() {
        let rate = |threads, rate| (Pbtree, Figure::QueryRate { threads }, rate);
        assert_eq!(
            verdicts(&[rate(1, 100.0), rate(2, 180.0), rate(32, 150.0)]),
            [true, false]
        );
    }

    #[test]
    fn a_writer_gets_twice_its_time_plus_a_millisecond() {
        let p99 = |merging, seconds| (Pbtree, Figure::WriterP99 { merging }, seconds);
        assert_eq!(verdicts(&[p99(false, 0.002), p99(true, 0.0049)]), [true]);
        assert_eq!(verdicts(&[p99(false, 0.002), p99(true, 0.0051)]), [false]);
    }
}
