//! What a release has imported, and the indexes that its queries have built, keep answering.

use std::fs;
use std::path::{Path, PathBuf};

use crate::Desk;

/// The second file spells its numbers and dates differently, and lacks a column.
const FILES: [&str; 2] = [
    "city,people,heat,day,seen,opens\n\
     Oslo,700000,-1.5,2024-01-31,2024-01-31T08:00:00Z,09:30\n\
     Lima,NA,19.25,1969-07-20,1969-07-20T20:17:40Z,17:00\n",
    "heat;city;people;day;seen\n5,75;Malm\u{f6};-3;24.12.2023;2023-12-24T18:00:00Z\n",
];

/// One for each type of column, and the rows that pass it.
const CONDITIONS: [(&str, u64); 6] = [
    ("city = Malm\u{f6}", 1),
    ("people < 0", 1),
    ("heat < 6", 2),
    ("day < 2024-01-01", 2),
    ("seen < 1970-01-01", 1),
    ("opens > 12:00", 1),
];

fn fixture(version: u8) -> PathBuf {
    let name = format!("../tests/fixtures/format-{version}/imported.pbt");
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

/// A new database, and its format version.
fn imported() -> (Desk, u8) {
    let desk = Desk::with(FILES[0]);
    desk.import(FILES[1], &[]).succeeded();
    for (condition, rows) in CONDITIONS {
        assert_eq!(desk.count(&[condition]), rows, "{condition}");
    }
    let version = fs::read(desk.path("db")).unwrap()[8];
    (desk, version)
}

#[test]
#[ignore = "writes the fixture of the current format, which must not have been released"]
fn write_fixture() {
    let (desk, version) = imported();
    let db = pbtree::Database::open(desk.path("db")).unwrap();
    db.compact().and_then(|()| db.close()).unwrap();
    fs::copy(desk.path("db"), fixture(version)).unwrap();
}

#[test]
fn import_of_every_format_gives_its_rows_and_uses_its_indexes() {
    let (new, newest) = imported();
    for version in 1..=newest {
        let desk = Desk::new();
        fs::copy(fixture(version), desk.path("db")).unwrap();
        assert_eq!(desk.json(), new.json());
        for (condition, rows) in CONDITIONS {
            let printed = desk.query(&[condition], &["--count", "--explain"]);
            assert_eq!(printed.says("\": used").out, format!("{rows}\n"));
        }
    }
}
