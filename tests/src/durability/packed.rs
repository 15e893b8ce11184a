//! A small database with one of everything that packing writes, and forgeries of it.
//!
//! A fixture holds these records for good, so [`model`] must never change.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use pbtree::{Database, MergePolicy, Result, Table, TableOptions};
use pbtree_storage::SimulatedDisk;

use super::forge::{TreePage, edit, number_at, reseal, tree_pages};
use super::script::{Contents, Model};
use super::{PAGE_BYTES, PATH, options_on};

/// The form of a packed leaf, at byte 5 of its page.
pub const PACKED: u8 = 3;
const SLOTTED: u8 = 2;
const SECTOR_BYTES: usize = 512;
const PAGE_MAP_AT: usize = 64;

/// A record of a web server's log.
pub fn log_line(number: u64) -> (Vec<u8>, Vec<u8>) {
    let key = format!("logs/eu-west/frontend/{number:012}");
    let (user, bytes) = (number * 7919 % 1000, number * 31 % 5000);
    let line = match number % 10 {
        0 => "GET /health HTTP/1.1 status=200".into(),
        _ => format!("GET /api/users/{user}/orders HTTP/1.1 status=200 bytes={bytes}"),
    };
    (key.into(), line.into())
}

/// Lines of that log, end to end.
pub fn log_text(first: u64, len: usize) -> Vec<u8> {
    (first..).flat_map(|it| log_line(it).1).take(len).collect()
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let step = |it: &u64| Some(it.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let states = std::iter::successors(Some(seed), step);
    states.map(|it| (it >> 56) as u8).take(len).collect()
}

/// The table `keys` has the default options, and the others compress.
pub fn model() -> Model {
    let mut symbols: BTreeMap<_, _> = (0..1500).map(log_line).collect();
    symbols.insert(log_line(100).0, noise(0, 300));
    symbols.insert(log_line(200).0, log_text(0, 5000));
    let large = [
        log_text(1, 4500),
        noise(1, 4500),
        log_text(2, 40_000),
        noise(2, 17_000),
    ];
    let large = (0u8..).map(|number| vec![number]).zip(large);
    // Only these have suffixes that are worth coding.
    let by_line = (0..700)
        .map(log_line)
        .map(|(key, line)| ([line, key].concat(), vec![1]));
    // These end in bytes that are not.
    let with_id = |number| {
        (
            [log_line(number).1, noise(number << 40, 3)].concat(),
            vec![2],
        )
    };
    Model::from([
        ("ids".into(), (0..700).map(with_id).collect()),
        ("suffixes".into(), by_line.collect()),
        ("keys".into(), (0..400).map(log_line).collect()),
        ("symbols".into(), symbols),
        ("large".into(), large.collect()),
    ])
}

/// The database, closed.
pub fn closed() -> SimulatedDisk {
    let disk = SimulatedDisk::new();
    let options = options_on(&disk).memory_budget(8 << 20);
    let db = options.open(PATH).unwrap();
    for (name, records) in model() {
        let options = TableOptions::new().compress(name != "keys");
        let mut loader = db.table_with(&name, &options).unwrap().loader().unwrap();
        for (key, value) in &records {
            loader.push(key, value).unwrap();
        }
        loader.commit().unwrap();
    }
    db.compact().unwrap();
    db.close().unwrap();
    disk
}

struct Original {
    file: Vec<u8>,
    pages: Vec<TreePage>,
    /// Where the packed leaves start.
    leaves: Vec<usize>,
    /// Where the references lie to the page map, and to the extents of the table `large`.
    references: Vec<usize>,
}

static ORIGINAL: LazyLock<Original> = LazyLock::new(|| {
    let file = closed().read_file(PATH).unwrap();
    let pages = tree_pages(&file);
    let leaves = pages.iter().filter(|it| it.partition.is_some());
    let of_form = |form| {
        Vec::from_iter(
            leaves
                .clone()
                .map(|it| it.at)
                .filter(|at| file[at + 5] == form),
        )
    };
    let mut references = vec![PAGE_MAP_AT];
    for at in of_form(SLOTTED) {
        let count = number_at(&file, at + 6, 2);
        for slot_at in (0..count).map(|index| at + 32 + 4 * (count + index)) {
            let (place, key_len) = (
                number_at(&file, slot_at, 2),
                number_at(&file, slot_at + 2, 2),
            );
            references.extend((place >> 14 == 1).then_some(at + place % (1 << 14) + key_len));
        }
    }
    Original {
        leaves: of_form(PACKED),
        file,
        pages,
        references,
    }
});

/// The database after the edits in `input`: five bytes each, the first of which picks a packed
/// leaf, an extent or a reference to one. All checksums are valid.
pub fn forged(input: &[u8]) -> SimulatedDisk {
    let Original {
        leaves, references, ..
    } = &*ORIGINAL;
    let mut file = ORIGINAL.file.clone();
    for &[which, ref change @ ..] in input.as_chunks::<5>().0 {
        let (aim, which) = (which % 8, usize::from(which / 8));
        let (leaf_at, reference_at) = (
            leaves[which % leaves.len()],
            references[which % references.len()],
        );
        let field = |at, len| number_at(&ORIGINAL.file, reference_at + at, len);
        let leaf = |at| number_at(&ORIGINAL.file, leaf_at + at, 2);
        // The header, the groups or the entries: each is where most edits of its bytes go.
        let part_at = [0, 32 + leaf(14) % (1 << 15), leaf(10)][usize::from(aim % 3)];
        match aim {
            0..6 => edit(
                &mut file[leaf_at + part_at..leaf_at + PAGE_BYTES],
                *change,
                128,
            ),
            6 => edit(&mut file[reference_at..][..20], *change, usize::MAX),
            _ => {
                let at = field(0, 6) * PAGE_BYTES + field(6, 1).saturating_sub(1) * SECTOR_BYTES;
                let stored = &mut file[at..][..field(16, 4)];
                edit(stored, *change, 32);
                let checksum = crc32fast::hash(stored).to_le_bytes();
                file[reference_at + 20..][..4].copy_from_slice(&checksum);
            }
        }
    }
    reseal(&mut file, &ORIGINAL.pages);
    let disk = SimulatedDisk::volatile();
    disk.write_file(PATH, &file);
    disk
}

/// Reads, changes and rewrites a forged database, which may refuse any of that but must neither
/// panic nor hang. Returns the first error.
pub fn exercise(input: &[u8]) -> Result<()> {
    let disk = forged(input);
    disk.set_capacity(Some(16 << 20));
    let options = options_on(&disk).merge_policy(MergePolicy::Lazy);
    let db = options.memory_budget(8 << 20).open(PATH)?;
    let key = |number| log_line(number).0;
    let by_line = |number| log_line(number).1;
    let each_table = |work: &dyn Fn(&Table) -> Result<()>| {
        let outcomes =
            ["ids", "keys", "suffixes", "symbols", "large"].map(|name| work(&db.table(name)?));
        outcomes.into_iter().collect::<Result<()>>()
    };
    let outcomes = [
        db.verify(),
        Contents::read(&db).map(drop),
        each_table(&|table| {
            (0..1500)
                .step_by(61)
                .try_for_each(|it| table.get(key(it)).map(drop))
        }),
        each_table(&|table| {
            table
                .range(key(90)..key(330))?
                .rev()
                .try_for_each(|it| it.map(drop))
        }),
        each_table(&|table| table.put(key(10), "new").and(table.delete(key(333)))),
        each_table(&|table| (1..9).try_for_each(|it| table.put(by_line(it), ""))),
        each_table(&|table| table.put([1], log_text(3, 9000))),
        each_table(&|table| table.delete_range(key(150)..key(310))),
        (db.table_with("keys", &TableOptions::new().compress(true))).map(drop),
        db.compact(),
        db.drop_table("large").map(drop),
        Database::close(db),
    ];
    outcomes.into_iter().collect()
}
