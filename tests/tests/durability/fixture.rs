//! What a release has stored keeps opening.

use std::fs;
use std::path::{Path, PathBuf};

use pbtree::{MergePolicy, Options};
use pbtree_tests::durability::script::Contents;
use pbtree_tests::durability::trial::check_contents;
use pbtree_tests::durability::{LOG_PATH, PATH, extras, sample};

/// One folder for each format version.
fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

#[test]
#[ignore = "writes the fixture of the current format, which must not have been released"]
fn write_fixture() {
    let disk = sample::crashed();
    let version = disk.read_file(PATH).unwrap()[8];
    let folder = fixtures().join(format!("format-{version}"));
    fs::create_dir_all(&folder).unwrap();
    for name in [PATH, LOG_PATH] {
        fs::write(folder.join(name), disk.read_file(name).unwrap()).unwrap();
    }
}

#[test]
fn fixture_of_every_format_opens_with_every_record() {
    let (model, newest) = (
        sample::model(),
        sample::crashed().read_file(PATH).unwrap()[8],
    );
    let expected = [Contents::of(&model)];
    for (version, memory_map) in (1..=newest).flat_map(|it| [(it, true), (it, false)]) {
        let directory = tempfile::tempdir().unwrap();
        for name in [PATH, LOG_PATH] {
            let fixture = fixtures().join(format!("format-{version}")).join(name);
            fs::copy(fixture, directory.path().join(name)).unwrap();
        }
        let options = Options::new()
            .memory_map(memory_map)
            .merge_policy(MergePolicy::Off);
        let db = options.open(directory.path().join(PATH)).unwrap();
        check_contents(&db, &expected);
        assert!(sample::answers_agree(&db, &model).unwrap());
        extras::check(&db);

        let table = db.table("runs").unwrap();
        let stats = table.stats().unwrap();
        assert!(
            stats.runs > 1 && stats.ghost_records > 0 && stats.delta_records > 0,
            "{stats:?}"
        );
        table.optimize().unwrap();
        db.compact().unwrap();
        check_contents(&db, &expected);
    }
}
