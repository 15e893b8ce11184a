//! Reads that find nothing in memory: before each, the store is closed and its files are evicted.

use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use super::{Table, room_bytes};
use crate::input::Gets;
use crate::measures::{Bench, time_gets, time_scans};
use crate::report::{ColdRead, Figure};
use crate::stores::StoreId;

pub const CAN_EVICT: bool = cfg!(target_os = "linux");
/// Few enough that most are the first to touch their page.
const GETS: u64 = 1_000;
const READS: [ColdRead; 3] = [ColdRead::Gets, ColdRead::Ranges, ColdRead::Scan];

/// Takes a merged table, and hands it back unchanged.
pub(super) fn run(bench: &mut Bench, mut table: Table) -> Result<Table> {
    for read in READS {
        table = measure(bench, table, true, read)?;
    }
    if bench.store == StoreId::Pbtree {
        for read in READS {
            let (unmerged, _) = Table::unmerged(bench)?;
            measure(bench, unmerged, false, read)?;
        }
    }
    Ok(table)
}

fn measure(bench: &mut Bench, table: Table, merged: bool, read: ColdRead) -> Result<Table> {
    let workload = bench.workload.tenth();
    let gets = Gets::of(&workload.shape.sample(GETS, workload.count));
    let (ranges, everything) = (workload.ranges(), workload.everything());

    let Table { store, scratch } = table;
    drop(store);
    evict(scratch.path())?;
    let start = Instant::now();
    let store = bench
        .store
        .open_for_mixes(scratch.path(), room_bytes(bench))?;
    let open_seconds = start.elapsed().as_secs_f64();
    let read_seconds = match read {
        ColdRead::Gets => time_gets(&*store, &gets)?,
        ColdRead::Ranges => time_scans(&*store, ranges)?,
        ColdRead::Scan => time_scans(&*store, everything)?,
    };

    if merged && read == ColdRead::Scan {
        bench.record(Figure::ColdOpen, open_seconds)?;
    }
    bench.record(Figure::Cold { merged, read }, read_seconds)?;
    Ok(Table { store, scratch })
}

/// Drops a file, or all the files under a directory, from the page cache.
fn evict(path: &Path) -> Result<()> {
    if path.is_dir() {
        return fs::read_dir(path)?.try_for_each(|entry| evict(&entry?.path()));
    }
    let file = File::open(path)?;
    // The kernel keeps pages that it has yet to write.
    file.sync_all()?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}
