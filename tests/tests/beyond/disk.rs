//! What reads ask of a disk that has nothing in its cache.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use pbtree::{Database, Durability, MergePolicy, Table};
use pbtree_storage::{Access, Draft, File, Map, Operation, SimulatedDisk, Storage};
use pbtree_tests::durability::{PAGE_BYTES, PATH};
use pbtree_tests::{key, small_options, wait_until};

use crate::filters::load_runs;

const RUNS: u64 = 20;
const COUNT: u64 = 60_000;
const PAGE: u64 = PAGE_BYTES as u64;

#[derive(Default)]
struct Traffic {
    /// The pages that the disk has read.
    pages: HashSet<u64>,
    /// Those that nobody had asked for ahead, and so each kept a reader waiting.
    waits: u64,
    written_pages: u64,
}

struct Cold<T>(T, Arc<Mutex<Traffic>>);

impl Storage for Cold<SimulatedDisk> {
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Cold(
            self.0.open(path, access)?,
            Arc::clone(&self.1),
        )))
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn Draft>> {
        self.0.draft(path)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.remove(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.0.sync_directory(path)
    }
}

impl File for Cold<Arc<dyn File>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut traffic = self.1.lock().unwrap();
        traffic.waits += u64::from(traffic.pages.insert(offset / PAGE));
        self.0.read_at(buffer, offset)
    }

    fn fetch(&self, bytes: Range<u64>) {
        self.1
            .lock()
            .unwrap()
            .pages
            .extend(bytes.start / PAGE..bytes.end / PAGE);
    }

    fn is_cached(&self, _offset: u64) -> bool {
        false
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.1.lock().unwrap().written_pages += bytes.len() as u64 / PAGE;
        self.0.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.0.resize(size_bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn map(&self, _len: usize) -> io::Result<Option<Map>> {
        Ok(None)
    }
}

struct Rig {
    db: Database,
    table: Table,
    traffic: Arc<Mutex<Traffic>>,
}

impl Rig {
    fn new(policy: MergePolicy) -> Self {
        let disk = SimulatedDisk::volatile();
        let options = small_options(policy)
            .memory_budget(4 << 20)
            .keeping_runs()
            .single_threaded();
        load_runs(
            &options
                .clone()
                .storage(disk.clone())
                .open(PATH)
                .unwrap()
                .table("t")
                .unwrap(),
            RUNS,
            COUNT,
        );
        let traffic = Arc::default();
        let db = options
            .storage(Cold(disk, Arc::clone(&traffic)))
            .open(PATH)
            .unwrap();
        let table = db.table("t").unwrap();
        // These teach it that the disk is cold, and bring the filters into memory.
        (0..COUNT)
            .step_by(600)
            .for_each(|number| assert!(table.get(key(2 * number + 1)).unwrap().is_none()));
        (0..COUNT)
            .step_by(2000)
            .for_each(|number| assert!(table.get(key(2 * number)).unwrap().is_some()));
        Self { db, table, traffic }
    }

    /// The pages that `work` has the disk read, and how many of them it waits for one by one.
    fn reads(&self, work: impl FnOnce(&Table)) -> (u64, u64) {
        *self.traffic.lock().unwrap() = Traffic::default();
        work(&self.table);
        let traffic = self.traffic.lock().unwrap();
        (traffic.pages.len() as u64, traffic.waits)
    }

    fn data_pages(&self) -> u64 {
        self.db.stats().unwrap().used_bytes / PAGE
    }
}

#[test]
fn a_range_asks_for_a_leaf_of_each_run_at_once() {
    let rig = Rig::new(MergePolicy::Dynamic);
    let (pages, waits) =
        rig.reads(|table| assert_eq!(table.range(key(50_100)..).unwrap().take(100).count(), 100));
    assert!(
        (RUNS..=RUNS + 6).contains(&pages) && waits <= 3,
        "{pages} {waits}"
    );
}

#[test]
fn a_scan_in_either_direction_stays_behind_the_disk() {
    let rig = Rig::new(MergePolicy::Off);
    rig.table.optimize().unwrap();
    let forward = rig.reads(|table| assert_eq!(table.range(..).unwrap().count() as u64, COUNT));
    let backward =
        rig.reads(|table| assert_eq!(table.range(..).unwrap().rev().count() as u64, COUNT));
    for (pages, waits) in [forward, backward] {
        assert!(
            pages > 400 && pages <= rig.data_pages() && waits < 10,
            "{pages} {waits}"
        );
    }
}

#[test]
fn get_many_overlaps_the_reads_that_gets_wait_for() {
    let rig = Rig::new(MergePolicy::Off);
    rig.table.optimize().unwrap();
    let keys = |start| Vec::from_iter((start..2 * COUNT).step_by(1200).map(key));
    let (_, one_by_one) =
        rig.reads(|table| keys(0).iter().for_each(|key| drop(table.get(key).unwrap())));
    let (pages, at_once) = rig.reads(|table| {
        assert!(
            table
                .get_many(&keys(600))
                .unwrap()
                .iter()
                .all(Option::is_some)
        )
    });
    assert!(
        one_by_one >= 90 && at_once < 20 && pages < 120,
        "{one_by_one} {at_once} {pages}"
    );
}

#[test]
fn an_absent_key_reads_no_leaf_of_the_final_partition() {
    let rig = Rig::new(MergePolicy::Off);
    rig.table.optimize().unwrap();
    let (pages, _) = rig.reads(|table| {
        (1..2 * COUNT)
            .step_by(240)
            .for_each(|it| assert!(table.get(key(it)).unwrap().is_none()))
    });
    assert!(pages < 20, "{pages}");
}

#[test]
fn optimize_reads_and_writes_each_page_once() {
    let rig = Rig::new(MergePolicy::Off);
    let data_pages = rig.data_pages();
    let (pages, waits) = rig.reads(|table| table.optimize().unwrap());
    let written = rig.traffic.lock().unwrap().written_pages;
    assert!(
        pages <= data_pages * 11 / 10 && written <= data_pages * 12 / 10 && waits < pages / 2,
        "{pages} {waits} {written} {data_pages}"
    );
}

#[test]
fn compact_looks_at_ever_less_of_a_table_that_needs_nothing() {
    let pages_read = |chunks: u64| {
        let (disk, traffic) = (SimulatedDisk::volatile(), Arc::<Mutex<Traffic>>::default());
        let options = small_options(MergePolicy::Off).memory_budget(4 << 20);
        let db = options.clone().storage(disk.clone()).open(PATH).unwrap();
        let mut loader = db.table("t").unwrap().loader().unwrap();
        (0..chunks * 1024).for_each(|number| loader.push(key(number), [7; 2030]).unwrap());
        loader.commit().unwrap();
        db.compact().unwrap();
        db.close().unwrap();
        let db = options.storage(Cold(disk, Arc::clone(&traffic))).open(PATH);
        db.unwrap().compact().unwrap();
        traffic.lock().unwrap().pages.len()
    };
    let [small, large] = [32, 128].map(pages_read);
    assert!(small > 32 && large < small * 5 / 2, "{small} {large}");
}

#[test]
fn merged_pages_are_synced_as_they_come_only_beside_durable_commits() {
    for durability in [Durability::Sync, Durability::Buffered] {
        let disk = SimulatedDisk::volatile();
        let options = small_options(MergePolicy::Lazy)
            .storage(disk.clone())
            .keeping_runs();
        let db = (options.memory_budget(8 << 20).durability(durability))
            .open(PATH)
            .unwrap();
        let (table, other) = (db.table("t").unwrap(), db.table("other").unwrap());
        load_runs(&table, RUNS, 400_000);
        other.put("starts", "the log").unwrap();
        let checkpoints = db.stats().unwrap().checkpoints;
        let syncs = disk.count(Operation::Sync);
        assert_eq!(table.range(..key(40_000)).unwrap().count(), 20_000);
        match durability {
            Durability::Sync => wait_until(|| disk.count(Operation::Sync) > syncs),
            _ => assert_eq!(disk.count(Operation::Sync), syncs),
        }
        assert_eq!(db.stats().unwrap().checkpoints, checkpoints);
    }
}
