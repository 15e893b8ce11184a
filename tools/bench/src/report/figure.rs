//! The figures that measures produce, with their names and units.

use std::borrow::Cow;

use crate::input::Order;

/// Times are in seconds, memory in bytes. Reports list figures in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Figure {
    Load,
    LoadThenRanges,
    FirstGets,
    LoadThenMerge,
    Gets,
    ShortRanges,
    Scan,
    LoadedSize,
    MergingSize,
    CompactedSize,
    Commits,
    ThreadCommits,
    BatchCommits,
    QueryRate { threads: usize },
    WriterP99 { merging: bool },
    WriterCommits { merging: bool },
    MergedBesideWriter,
    Memory,
    TenfoldMemory,
    LoadPerRecord,
    TenfoldLoadPerRecord,
    Loader,
    Transaction,
    TransactionMemory,
    SmallRecovery,
    LargeRecovery,
    Latency(Call, Statistic),
    LatencySeconds,
    LatencyMerged,
    LatencyCheckpoints,
    OrderedLoad(Order),
    SmallLoads,
    SmallLoadsSlowdown,
    ReadsAfterSmallLoads,
    Sweep,
    LoadThenSweep,
    YcsbA { merged: bool },
    YcsbC { merged: bool },
    ColdOpen,
    Cold { merged: bool, read: ColdRead },
    Queue,
    QueueSlowdown,
    QueueHalfwaySize,
    QueueFinalSize,
    TenfoldLoadThenRanges,
    TenfoldFirstGets,
    TenfoldLoadThenMerge,
    TenfoldGets,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Get,
    ShortRange,
    Commit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Statistic {
    Median,
    P99,
    Worst,
    Calls,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ColdRead {
    Gets,
    Ranges,
    Scan,
}

#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    Milliseconds,
    Microseconds,
    Nanoseconds,
    Kibibytes,
    Mebibytes,
    PerSecond,
    Count,
    Ratio,
}

impl Figure {
    pub fn label(self) -> Cow<'static, str> {
        let on_or_off = |merging| if merging { "on" } else { "off" };
        let state = |merged| if merged { "merged" } else { "unmerged" };
        Cow::Borrowed(match self {
            Self::Load => "load",
            Self::LoadThenRanges => "load, then 1,024 ranges",
            Self::FirstGets => "gets straight after the load",
            Self::LoadThenMerge => "load, then merge everything",
            Self::Gets => "merged: gets",
            Self::ShortRanges => "merged: ranges of ten",
            Self::Scan => "merged: scan everything",
            Self::LoadedSize => "loaded size / records' bytes",
            Self::MergingSize => "largest merging / loaded size",
            Self::CompactedSize => "final size / records' bytes",
            Self::Commits => "1,000 commits of 1",
            Self::ThreadCommits => "8 threads, 500 commits of 1",
            Self::BatchCommits => "100 commits of 1,000",
            Self::QueryRate { threads: 1 } => "queries, 1 thread",
            Self::QueryRate { threads } => return format!("queries, {threads} threads").into(),
            Self::WriterP99 { merging } => {
                return format!("writer's p99, merging {}", on_or_off(merging)).into();
            }
            Self::WriterCommits { merging } => {
                return format!("writer's commits, merging {}", on_or_off(merging)).into();
            }
            Self::MergedBesideWriter => "share merged beside the writer",
            Self::Memory => "peak RssAnon",
            Self::TenfoldMemory => "peak RssAnon, 10x the records",
            Self::LoadPerRecord => "load per record",
            Self::TenfoldLoadPerRecord => "load per record, 10x as many",
            Self::Loader => "all records by the loader",
            Self::Transaction => "all records in one transaction",
            Self::TransactionMemory => "peak RssAnon, one transaction",
            Self::SmallRecovery => "open after a crash, 100 MB",
            Self::LargeRecovery => "open after a crash, 5 GB",
            Self::Latency(call, statistic) => {
                let call = match call {
                    Call::Get => "get",
                    Call::ShortRange => "range",
                    Call::Commit => "commit",
                };
                let statistic = match statistic {
                    Statistic::Median => "median",
                    Statistic::P99 => "p99",
                    Statistic::Worst => "worst",
                    Statistic::Calls => "calls",
                };
                return format!("converging: {call}, {statistic}").into();
            }
            Self::LatencySeconds => "converging: time watched",
            Self::LatencyMerged => "converging: share merged",
            Self::LatencyCheckpoints => "converging: checkpoints",
            Self::OrderedLoad(Order::Sorted) => "sorted load, then ranges",
            Self::OrderedLoad(Order::Reversed) => "reversed load, then ranges",
            Self::OrderedLoad(Order::Duplicates) => "duplicates load, then ranges",
            Self::SmallLoads => "10,000 small loads",
            Self::SmallLoadsSlowdown => "small loads, 2nd / 1st half",
            Self::ReadsAfterSmallLoads => "reads after the small loads",
            Self::Sweep => "sweep after the load",
            Self::LoadThenSweep => "load, then sweep",
            Self::YcsbA { merged } => return format!("YCSB A, {}", state(merged)).into(),
            Self::YcsbC { merged } => return format!("YCSB C, {}", state(merged)).into(),
            Self::ColdOpen => "cold: open",
            Self::Cold { merged, read } => {
                let read = match read {
                    ColdRead::Gets => "1,000 gets",
                    ColdRead::Ranges => "1,024 ranges",
                    ColdRead::Scan => "scan",
                };
                return format!("cold, {}: {read}", state(merged)).into();
            }
            Self::Queue => "queue",
            Self::QueueSlowdown => "queue, 2nd / 1st half",
            Self::QueueHalfwaySize => "queue, file halfway",
            Self::QueueFinalSize => "queue, file at the end",
            Self::TenfoldLoadThenRanges => "10x: load, then 1,024 ranges",
            Self::TenfoldFirstGets => "10x: gets after the load",
            Self::TenfoldLoadThenMerge => "10x: load, then merge",
            Self::TenfoldGets => "10x, merged: gets",
        })
    }

    pub fn unit(self) -> Unit {
        use Figure::*;
        match self {
            Load | LoadThenRanges | FirstGets | LoadThenMerge | Gets | ShortRanges | Scan
            | Commits | ThreadCommits | BatchCommits | Loader | Transaction => Unit::Seconds,
            LatencySeconds
            | OrderedLoad(_)
            | SmallLoads
            | ReadsAfterSmallLoads
            | Sweep
            | LoadThenSweep
            | YcsbA { .. }
            | YcsbC { .. }
            | Queue
            | TenfoldLoadThenRanges
            | TenfoldFirstGets
            | TenfoldLoadThenMerge
            | TenfoldGets => Unit::Seconds,
            WriterP99 { .. } | SmallRecovery | LargeRecovery | ColdOpen | Cold { .. } => {
                Unit::Milliseconds
            }
            Latency(_, Statistic::Median | Statistic::P99 | Statistic::Worst) => Unit::Microseconds,
            QueueHalfwaySize | QueueFinalSize => Unit::Kibibytes,
            LoadPerRecord | TenfoldLoadPerRecord => Unit::Nanoseconds,
            Memory | TenfoldMemory | TransactionMemory => Unit::Mebibytes,
            QueryRate { .. } => Unit::PerSecond,
            WriterCommits { .. } | Latency(_, Statistic::Calls) | LatencyCheckpoints => Unit::Count,
            LoadedSize | MergingSize | CompactedSize | MergedBesideWriter | LatencyMerged
            | SmallLoadsSlowdown | QueueSlowdown => Unit::Ratio,
        }
    }
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Seconds => format!("{value:.3} s"),
            Self::Milliseconds => format!("{:.2} ms", value * 1e3),
            Self::Microseconds => format!("{:.1} µs", value * 1e6),
            Self::Kibibytes => format!("{:.0} KiB", value / 1024.0),
            Self::Nanoseconds => format!("{:.1} ns", value * 1e9),
            Self::Mebibytes => format!("{:.0} MiB", value / f64::from(1 << 20)),
            Self::PerSecond => format!("{value:.0}/s"),
            Self::Count => format!("{value:.0}"),
            Self::Ratio => format!("{value:.3}"),
        }
    }
}
