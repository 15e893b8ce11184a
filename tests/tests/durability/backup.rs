//! Copies made while the database is in use.

use std::sync::Mutex;

use pbtree::{Database, Durability, Error, Options};
use pbtree_storage::{Operation, SimulatedDisk};
use pbtree_tests::durability::crashes::watch;
use pbtree_tests::durability::script::Contents;
use pbtree_tests::durability::trial::check_contents;
use pbtree_tests::durability::{PATH, options_on, sample};

use crate::{child, writers};

const COPY: &str = "copy.pbt";

fn has_copy(disk: &SimulatedDisk) -> bool {
    disk.paths().contains(&COPY.into())
}

fn check_copy(disk: &SimulatedDisk) {
    let copy = options_on(disk).create(false).open(COPY).unwrap();
    check_contents(&copy, &[Contents::of(&sample::model())]);
}

#[test]
fn backup_is_consistent_while_others_write() {
    let (_directory, path) = child::scratch();
    let options = Options::new()
        .memory_budget(256 << 10)
        .durability(Durability::Buffered);
    let (db, copies) = (options.open(&path).unwrap(), Mutex::new(Vec::new()));
    writers::run(&db, 200, |table, number| {
        if number % 40 == 10 + 20 * table as u64 {
            let (target, mut least) = (path.with_extension(number.to_string()), [0; 2]);
            least[table] = number;
            db.backup(&target).unwrap();
            copies.lock().unwrap().push((target, least));
        }
    });
    for (target, least) in copies.into_inner().unwrap() {
        writers::check(&Database::open(target).unwrap(), least);
    }
}

#[test]
fn backup_is_whole_or_absent_after_a_crash_and_durable_once_it_returns() {
    let disk = sample::closed();
    let db = options_on(&disk).open(PATH).unwrap();
    let images = watch(&disk);
    db.backup(COPY).unwrap();
    for seed in 0..20 {
        check_copy(&disk.crash(seed));
    }
    for image in images.try_iter() {
        (0..10)
            .map(|seed| image.crash(seed))
            .filter(has_copy)
            .for_each(|it| check_copy(&it));
    }
}

#[test]
fn backup_of_many_tiny_tables_makes_no_log_that_could_outlive_it() {
    let disk = SimulatedDisk::new();
    let db = options_on(&disk).open(PATH).unwrap();
    for number in 0..40 {
        let table = db.table(&number.to_string()).unwrap();
        table.put("key", "value").unwrap();
    }
    let (paths, images) = (disk.paths(), watch(&disk));
    db.backup(COPY).unwrap();
    for path in images.try_iter().flat_map(|image| image.paths()) {
        assert!(
            paths.contains(&path) || path.as_os_str() == COPY,
            "{path:?}"
        );
    }
    let copy = options_on(&disk).create(false).open(COPY).unwrap();
    assert_eq!(copy.table("39").unwrap().count(..).unwrap(), 1);
}

#[test]
fn backup_killed_before_its_name_was_synced_keeps_later_commits() {
    let disk = sample::closed();
    let db = options_on(&disk).open(PATH).unwrap();
    let images = watch(&disk);
    db.backup(COPY).unwrap();
    let killed = images.try_iter().find(has_copy).unwrap();
    let copy = options_on(&killed).open(COPY).unwrap();
    copy.table("later").unwrap();
    assert!((0..20).all(|seed| has_copy(&killed.crash(seed))));
}

#[test]
fn failed_backup_leaves_no_partial_file_and_the_database_writable() {
    let closed = sample::closed();
    for operation in [Operation::Write, Operation::Sync, Operation::Publish] {
        for nth in 0.. {
            let disk = closed.kill();
            let db = options_on(&disk).open(PATH).unwrap();
            disk.fail_once(operation, nth);
            let outcome = db.backup(COPY);
            if disk.faults_injected() == 0 {
                break;
            }
            match outcome {
                Ok(()) => check_copy(&disk),
                Err(error) => assert!(
                    !has_copy(&disk) && !matches!(error, Error::NeedsReopen),
                    "{error}"
                ),
            }
            db.table("later").unwrap();
        }
    }
}

#[test]
fn backup_replaces_no_file() {
    let disk = sample::closed();
    disk.write_file(COPY, b"precious");
    let db = options_on(&disk).open(PATH).unwrap();
    for target in [COPY, PATH] {
        assert!(matches!(db.backup(target), Err(Error::Open { .. })));
    }
    assert_eq!(disk.read_file(COPY).unwrap(), b"precious");
}

#[test]
#[cfg(unix)]
fn log_and_backup_are_open_to_the_same_users_as_the_database() {
    use std::os::unix::fs::PermissionsExt;

    for mode in [0o600, 0o664] {
        let (_directory, path) = child::scratch();
        let db = Database::open(&path).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
        db.table("t").unwrap().put("secret", "").unwrap();
        db.backup(path.with_extension("copy")).unwrap();
        for extension in ["pbt-log", "copy"] {
            let metadata = path.with_extension(extension).metadata().unwrap();
            assert_eq!(metadata.permissions().mode() & 0o777, mode);
        }
    }
}
