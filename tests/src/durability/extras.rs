//! What the [sample](super::sample) holds beside plain records: labels, a typed table and indexes.

use pbtree::{Database, Index, IndexState, Result, Table};

use super::script::{Model, Step};
use crate::key;

/// Adds them to the tables `runs` and `dense`.
pub const STORED: Step = Step::Call(store, add_typed_table);

/// One commit, on the table `renamed`.
pub const LOGGED_LABEL: Step = Step::Call(|db| db.table("renamed")?.set_label("logged"), |_| {});

type TypedKey = (String, i16, f32, bool, Vec<u8>, (u8, f64));

fn typed_key() -> TypedKey {
    ("a\0".into(), -2, 1.5, true, vec![1, 2], (7, -2.0))
}

/// The bytes that `docs/format.md` prescribes.
fn add_typed_table(model: &mut Model) {
    let fields: [&[u8]; 7] = [
        &[0x61, 1, 1, 0],
        &[0x7f, 0xfe],
        &[0xbf, 0xc0, 0, 0],
        &[1],
        &[1, 2, 2, 0],
        &[7],
        &[0x3f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff],
    ];
    let record = (fields.concat(), vec![0xff, 0xff, 0xff, 0xfd]);
    model.insert("typed".into(), [record].into());
}

/// The last stored record and the logged one have index keys too long to be kept whole.
fn index_key(number: u64) -> (i64, String) {
    let letters = if number < 299 { number % 3 } else { 2000 };
    (-(number as i64), "x".repeat(letters as usize))
}

fn declare(dense: &Table, name: &str) -> Result<Index<(i64, String)>> {
    dense.index(name, 3, |key, _| {
        Some(index_key(u64::from_be_bytes(key.try_into().ok()?)))
    })
}

fn store(db: &Database) -> Result<()> {
    db.table("runs")?.set_label("stored")?;
    db.typed_table::<TypedKey, i32>("typed")?
        .put(typed_key(), -3)?;
    let dense = db.table("dense")?;
    declare(&dense, "built")?.count(..)?;
    // It remembers the range that was read.
    declare(&dense, "dropped")?.count(index_key(20)..index_key(10))?;
    dense.drop_index("dropped")?;
    dense.prohibit_index("prohibited")
}

/// Checks a database that has recovered from the crashed sample.
pub fn check(db: &Database) {
    let table = |name| db.table(name).unwrap();
    assert_eq!(table("runs").label().unwrap(), "stored");
    assert_eq!(table("renamed").label().unwrap(), "logged");
    assert_eq!(
        table("typed").label().unwrap(),
        "(String, i16, f32, bool, Vec<u8>, (u8, f64)) -> i32"
    );
    let typed = db.typed_table::<TypedKey, i32>("typed").unwrap();
    let records: Result<Vec<_>> = typed.range(..).unwrap().collect();
    assert_eq!(records.unwrap(), [(typed_key(), -3)]);

    let dense = table("dense");
    let indexes = dense.stats().unwrap().indexes;
    let stored = |name| indexes.iter().find(|it| it.name == name).unwrap();
    assert!(stored("built").state.is_usable());
    assert_eq!(stored("dropped").state, IndexState::Dropped);
    assert_eq!(stored("prohibited").state, IndexState::Prohibited);

    let index = declare(&dense, "built").unwrap();
    let found = index.range(..).unwrap().map(|it| it.unwrap().0.to_vec());
    assert!(found.eq((0..=300).rev().map(|number| key(number).to_vec())));
    let stats = index.stats().unwrap();
    assert_eq!((stats.builds, stats.scans), (0, 0));
    // With the function at hand, this compares every entry.
    db.verify().unwrap();
}
