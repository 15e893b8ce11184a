//! Salvage where the disk refuses reads, or checksums miss the damage. The tests of `pbtree-dump`
//! cover spoiled pages.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use pbtree::inspect::{Keys, Salvaged, salvage_on};
use pbtree::{Error, Place};
use pbtree_storage::{Access, Draft, File, SimulatedDisk, Storage};
use pbtree_tests::durability::forge::{HEADERS_AT, Target, forged, reseal, tree_pages};
use pbtree_tests::durability::script::Contents;
use pbtree_tests::durability::trial::Case;
use pbtree_tests::durability::{LOG_PATH, PAGE_BYTES, PATH, options_on, sample};
use pbtree_tests::{contents, key, load_shuffled};

const COPY: &str = "copy.pbt";

/// Fails every read of one file that touches `bytes`.
struct BadSector<T> {
    inner: T,
    path: &'static str,
    bytes: Range<usize>,
}

impl Storage for BadSector<SimulatedDisk> {
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let inner = self.inner.open(path, access)?;
        if path != Path::new(self.path) {
            return Ok(inner);
        }
        let (path, bytes) = (self.path, self.bytes.clone());
        Ok(Arc::new(BadSector { inner, path, bytes }))
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn Draft>> {
        self.inner.draft(path)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.inner.remove(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.inner.sync_directory(path)
    }
}

impl File for BadSector<Arc<dyn File>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let start = offset as usize;
        match start < self.bytes.end && self.bytes.start < start + buffer.len() {
            true => Err(io::Error::other("the test fails this read")),
            false => self.inner.read_at(buffer, offset),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.inner.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.inner.resize(size_bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.inner.sync()
    }
}

#[track_caller]
fn salvage(storage: impl Storage + 'static) -> Salvaged {
    salvage_on(Arc::new(storage), PATH.as_ref(), COPY.as_ref(), &|_| {}).unwrap()
}

#[track_caller]
fn salvage_around(disk: &SimulatedDisk, path: &'static str, bytes: Range<usize>) -> Salvaged {
    let inner = disk.clone();
    salvage(BadSector { inner, path, bytes })
}

fn copy_on(disk: &SimulatedDisk) -> Contents {
    Contents::read(&options_on(disk).open(COPY).unwrap()).unwrap()
}

fn is_whole(salvaged: &Salvaged) -> bool {
    let mut tables = salvaged.tables.iter();
    !salvaged.lost_commits
        && !salvaged.lost_tables
        && tables.all(|it| it.lost.is_empty() && it.stale.is_empty())
}

fn covers(ranges: &[Keys], key: &[u8]) -> bool {
    (ranges.iter()).any(|it| *it.from <= *key && it.to.as_ref().is_none_or(|to| *key < **to))
}

fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|it| it == wanted)
}

#[test]
fn one_unreadable_header_costs_nothing() {
    for at in HEADERS_AT {
        let disk = sample::crashed();
        let salvaged = salvage_around(&disk, PATH, at..at + 1);
        assert!(is_whole(&salvaged), "{salvaged:?}");
        assert_eq!(salvaged.faults[0].place, Place::Page(0));
        assert!(copy_on(&disk) == Contents::of(&sample::model()));
    }
}

#[test]
fn two_unreadable_headers_are_as_two_lost_ones() {
    let disk = sample::closed();
    assert!(salvage_around(&disk, PATH, 0..PAGE_BYTES).lost_commits);
    assert!(copy_on(&disk) == Contents::of(&sample::model()));
}

#[test]
fn wholly_unreadable_file_is_not_taken_for_something_else() {
    let (inner, path, bytes) = (sample::closed(), PATH, 0..usize::MAX);
    let storage = Arc::new(BadSector { inner, path, bytes });
    let outcome = salvage_on(storage, PATH.as_ref(), COPY.as_ref(), &|_| {});
    assert!(matches!(outcome, Err(Error::Io(_))), "{outcome:?}");
}

#[test]
fn unreadable_log_is_replayed_up_to_the_bad_sector() {
    let log = sample::crashed().read_file(LOG_PATH).unwrap();
    let rename_at = find(&log, b"renamed").unwrap();
    for (at, commits) in [(0, 0), (rename_at, 3)] {
        let disk = sample::crashed();
        let salvaged = salvage_around(&disk, LOG_PATH, at..at + 1);
        assert!(salvaged.lost_commits);
        let Place::Log(offset) = salvaged.faults[0].place else {
            panic!("{salvaged:?}");
        };
        assert!((offset..offset + 64).contains(&(at as u64)));
        assert!(copy_on(&disk) == Contents::of(&sample::models()[commits]));
    }
}

#[test]
fn table_with_a_malformed_catalog_record_is_copied_and_reported() {
    let disk = sample::closed();
    let mut file = disk.read_file(PATH).unwrap();
    let pages = tree_pages(&file);
    let catalog_at = pages.iter().find(|it| it.partition == Some(0)).unwrap().at;
    let name_at = catalog_at + find(&file[catalog_at..], b"\x05dense").unwrap();
    // No name is invalid UTF-8.
    file[name_at + 1] = 0xff;
    reseal(&mut file, &pages);
    disk.write_file(PATH, &file);

    let salvaged = salvage(disk.clone());
    assert!(salvaged.lost_tables);
    assert_eq!(salvaged.faults[0].place, Place::Catalog);
    let copy = options_on(&disk).open(COPY).unwrap();
    let dense = Vec::from_iter(sample::model().remove("dense").unwrap());
    let mut names = copy.table_names().unwrap().into_iter();
    assert!(names.any(|name| contents(&copy.table(&name).unwrap()).unwrap() == dense));
}

#[test]
fn salvage_copies_any_forged_catalog_or_table_of_contents_and_admits_what_opening_refuses() {
    let mut rng = Rng::with_seed(0);
    for target in [Target::Catalog, Target::Toc] {
        for _ in 0..300 {
            let input: Vec<_> = (0..rng.usize(5..17)).map(|_| rng.u8(..)).collect();
            let _case = Case(|| format!("{target:?} {input:?}"));
            let disk = forged(target, &input);
            let opened = options_on(&disk).read_only(true).open(PATH);
            let is_refused = opened.and_then(|db| Contents::read(&db)).is_err();
            let salvaged = salvage(disk.clone());
            assert!(!(is_refused && is_whole(&salvaged)), "{salvaged:?}");
        }
    }
}

#[test]
fn table_of_contents_in_a_partition_that_is_listed_twice_is_set_aside() {
    let input = [110, 163, 159, 80, 6, 245, 180, 19, 112];
    assert!(salvage(forged(Target::Catalog, &input)).lost_tables);
}

#[test]
fn lost_leaf_of_a_delta_is_reported_though_replay_makes_the_delta_a_run() {
    let disk = SimulatedDisk::new();
    let options = options_on(&disk).memory_budget(256 << 20);
    let table = options.open(PATH).unwrap().table("t").unwrap();
    (0..2).for_each(|_| load_shuffled(&table, 1000));
    // A merged range sets the lost key apart from all that the new run will hold.
    table.delete_range(key(300)..key(400)).unwrap();
    table.put(key(5), "only in the delta").unwrap();
    drop(table);
    let table = options.open(PATH).unwrap().table("t").unwrap();
    (500..800).for_each(|number| table.put(key(number), [7; 4000]).unwrap());

    let crashed = disk.kill();
    let file = crashed.read_file(PATH).unwrap();
    let mut pages = tree_pages(&file).into_iter().map(|page| page.at);
    let delta_at = pages.find(|&at| find(&file[at..][..PAGE_BYTES], b"only in the").is_some());
    let delta_at = delta_at.unwrap();
    let salvaged = salvage_around(&crashed, PATH, delta_at..delta_at + 1);
    let table = &salvaged.tables[0];
    assert!(!salvaged.lost_commits);
    assert!(
        covers(&table.lost, &key(5)) && covers(&table.stale, &key(5)),
        "{table:?}"
    );
}
