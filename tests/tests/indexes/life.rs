//! An index from its declaration to its drop.

use pbtree::{Database, Error, IndexState, MAX_KEY_BYTES};
use pbtree_tests::key;

use crate::{PATH, RECORDS, Scores, read_scores, score_of, state, work};

#[test]
fn first_query_writes_runs_and_later_ones_merge_them() {
    let (db, table, index) = Scores::new().open();
    let used_bytes = db.stats().unwrap().used_bytes;
    assert_eq!(state(&index), IndexState::Declared);
    assert_eq!(table.stats().unwrap().indexes[0].entries.run_records, 0);

    read_scores(&index, 100..200);
    let stats = index.stats().unwrap();
    assert_eq!(stats.state, IndexState::PartlyMerged);
    assert_eq!(stats.records_scanned, RECORDS);
    assert!(stats.entries.runs > 1 && stats.entries.merged_fraction < 0.1);
    assert!(db.stats().unwrap().used_bytes > used_bytes);

    read_scores(&index, 100..200);
    let again = index.stats().unwrap().entries;
    assert_eq!(again.partitions_read, stats.entries.partitions_read + 1);
    assert_eq!(again.records_moved, stats.entries.records_moved);

    read_scores(&index, 0..RECORDS);
    assert_eq!(
        (state(&index), work(&index)),
        (IndexState::Finished, (1, 0))
    );
    assert_eq!(db.table_names().unwrap(), ["t"]);
    db.verify().unwrap();
}

#[test]
fn optimize_finishes_a_built_index_and_builds_none() {
    let (_, table, index) = Scores::new().open();
    table.optimize().unwrap();
    assert_eq!(state(&index), IndexState::Declared);
    read_scores(&index, 0..10);
    table.optimize().unwrap();
    assert_eq!(state(&index), IndexState::Finished);
}

#[test]
fn index_and_its_merges_outlive_the_program() {
    let scores = Scores::new();
    read_scores(&scores.open().2, 100..200);
    let listed = scores.open_undeclared().1.stats().unwrap().indexes;
    assert_eq!(
        (&*listed[0].name, listed[0].version, &*listed[0].key_type),
        ("score", 1, "u64")
    );

    let (_, _, index) = scores.open();
    read_scores(&index, 100..200);
    assert_eq!(work(&index), (0, 0));
    assert_eq!(index.stats().unwrap().entries.records_moved, 0);
}

#[test]
fn each_kind_of_undeclared_write_makes_the_index_stale() {
    type Write = fn(&pbtree::Table);
    let writes: [(Write, u64); 3] = [
        (|table| table.put("new", key(5)).unwrap(), RECORDS + 1),
        (|table| table.delete_range(key(10)..).unwrap(), 10),
        (
            |table| {
                let mut loader = table.loader().unwrap();
                loader.push(key(0), "none").unwrap();
                loader.commit().unwrap();
            },
            RECORDS - 1,
        ),
    ];
    for (write, count) in writes {
        let scores = Scores::new();
        read_scores(&scores.open().2, 0..10);
        let (db, table) = scores.open_undeclared();
        write(&table);
        let stale = &table.stats().unwrap().indexes[0];
        assert_eq!(stale.state, IndexState::Stale);
        assert_eq!(stale.entries.final_records + stale.entries.run_records, 0);
        drop((db, table));

        let (db, _, index) = scores.open();
        assert_eq!((index.count(..).unwrap(), work(&index)), (count, (1, 0)));
        db.verify().unwrap();
    }
}

#[test]
fn new_version_or_key_type_rebuilds_and_the_old_handle_scans() {
    let (db, table, old) = Scores::new().open();
    read_scores(&old, 0..10);
    let halved = table
        .index("score", 2, |key, value| Some(score_of(key, value)? / 2))
        .unwrap();
    assert_eq!(state(&halved), IndexState::Stale);
    assert_eq!((halved.count(..10).unwrap(), work(&halved)), (20, (2, 0)));
    assert_eq!((old.count(..10).unwrap(), work(&old)), (10, (2, 1)));

    let negated = table
        .index("score", 2, |key, value| {
            Some(-(score_of(key, value)? as i64))
        })
        .unwrap();
    assert_eq!(negated.count(-4..).unwrap(), 5);
    db.verify().unwrap();
}

#[test]
fn read_only_database_scans_for_want_of_an_index_and_uses_one_that_is_there() {
    let scores = Scores::new();
    let query_read_only = || {
        let db = scores.options.clone().read_only(true).open(PATH).unwrap();
        let index = db.table("t").unwrap().index("score", 1, score_of).unwrap();
        read_scores(&index, 100..200);
        work(&index)
    };
    assert_eq!(query_read_only(), (0, 1));
    read_scores(&scores.open().2, 0..10);
    assert_eq!(query_read_only(), (0, 0));
}

#[test]
fn full_disk_makes_the_query_scan_until_there_is_room() {
    let scores = Scores::new();
    let (db, _, index) = scores.open();
    scores
        .disk
        .set_capacity(Some(scores.disk.used_bytes() + (300 << 10)));
    read_scores(&index, 100..200);
    assert_eq!(
        (state(&index), work(&index)),
        (IndexState::Declared, (0, 1))
    );

    scores.disk.set_capacity(None);
    read_scores(&index, 100..200);
    assert_eq!(work(&index), (1, 1));
    db.verify().unwrap();
}

#[test]
fn recreated_index_first_merges_what_was_read_before() {
    for is_reopened_before_the_drop in [false, true] {
        let scores = Scores::new();
        let (mut db, mut table, index) = scores.open();
        read_scores(&index, 30_000..33_000);
        drop(index);
        if is_reopened_before_the_drop {
            drop((db, table));
            (db, table) = scores.open_undeclared();
        }
        assert!(table.drop_index("score").unwrap());
        assert!(!table.drop_index("score").unwrap());
        drop((db, table));

        let (_, table, index) = scores.open();
        assert_eq!(state(&index), IndexState::Dropped);
        table.build_indexes(&["score"]).unwrap();
        let built = index.stats().unwrap().entries;
        assert!((3_000..10_000).contains(&built.final_records), "{built:?}");
        read_scores(&index, 30_000..33_000);
        assert_eq!(
            index.stats().unwrap().entries.merge_steps,
            built.merge_steps
        );
    }
}

#[test]
fn prohibition_holds_in_later_programs_and_in_backups() {
    let scores = Scores::new();
    scores.open_undeclared().1.prohibit_index("score").unwrap();
    let (db, table, index) = scores.open();
    table.drop_index("score").unwrap();
    read_scores(&index, 0..10);
    assert_eq!(
        (state(&index), work(&index)),
        (IndexState::Prohibited, (0, 1))
    );

    db.backup("copy.pbt").unwrap();
    let copy = scores.options.open("copy.pbt").unwrap().table("t").unwrap();
    assert_eq!(
        copy.stats().unwrap().indexes[0].state,
        IndexState::Prohibited
    );

    table.allow_index("score").unwrap();
    read_scores(&index, 0..10);
    assert_eq!(work(&index), (1, 1));
}

#[test]
fn several_indexes_are_built_in_one_pass() {
    let (db, table) = Scores::new().open_undeclared();
    let calls = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    for name in ["a", "b"] {
        let calls = calls.clone();
        let noting = move |key: &[u8], value: &[u8]| {
            calls.lock().unwrap().push(name);
            score_of(key, value)
        };
        table.index(name, 1, noting).unwrap();
    }
    table.build_indexes(&["a", "b", "a"]).unwrap();
    assert_eq!(*calls.lock().unwrap(), ["a", "b"].repeat(RECORDS as usize));
    assert!(
        table
            .stats()
            .unwrap()
            .indexes
            .iter()
            .all(|it| it.state.is_usable())
    );
    db.verify().unwrap();
    let unknown = table.build_indexes(&["c"]);
    assert!(matches!(unknown, Err(Error::IndexNotDeclared { .. })));
}

#[test]
fn indexes_follow_a_rename_and_go_with_their_table() {
    let (db, _, index) = Scores::new().open();
    read_scores(&index, 0..10);
    db.rename_table("t", "u").unwrap();
    read_scores(&index, 0..10);
    assert_eq!(work(&index), (1, 0));
    let other = db.table("t").unwrap();
    assert!(matches!(index.within(&other), Err(Error::ForeignReader)));

    db.drop_table("u").unwrap();
    assert!(matches!(index.count(..), Err(Error::TableNotFound { .. })));
    db.compact().unwrap();
    assert!(db.stats().unwrap().used_bytes < 128 << 10);
    db.verify().unwrap();
}

#[test]
fn panic_in_the_function_fails_queries_and_no_write() {
    let db = Database::in_memory().unwrap();
    let table = db.table("t").unwrap();
    let index = table
        .index("first", 1, |_, value| Some(u64::from(value[0])))
        .unwrap();
    table.put("a", [1]).unwrap();
    assert_eq!(index.count(..).unwrap(), 1);

    table.put("b", "").unwrap();
    assert_eq!(state(&index), IndexState::Stale);
    assert!(matches!(index.count(..), Err(Error::IndexPanicked { .. })));
    table.put("b", [2]).unwrap();
    assert_eq!((index.count(..).unwrap(), work(&index)), (2, (2, 0)));
    db.verify().unwrap();
}

#[test]
fn build_that_fails_near_its_end_frees_its_pages() {
    let (db, table) = Scores::new().open_undeclared();
    let before = db.stats().unwrap().used_bytes;
    let fails = |number: &[u8], value: &[u8]| {
        assert_ne!(number, key(RECORDS - 1));
        score_of(number, value)
    };
    let outcome = table.index("score", 1, fails).unwrap().count(..);
    assert!(matches!(outcome, Err(Error::IndexPanicked { .. })));
    assert_eq!(db.stats().unwrap().used_bytes, before);
}

#[test]
fn index_keys_of_any_length_are_found_exactly() {
    let scores = Scores::new();
    let table = scores.open_undeclared().0.table("texts").unwrap();
    let declare = |table: &pbtree::Table| {
        table
            .index("text", 1, |_, value| Some(value.to_vec()))
            .unwrap()
    };
    let index = declare(&table);
    assert_eq!(index.count(..).unwrap(), 0);
    let lengths = [1021, 1022, 1023, 1024, 1025, 5_000, 50_000];
    for (number, len) in lengths.into_iter().enumerate() {
        table
            .put([number as u8; MAX_KEY_BYTES], vec![b'x'; len])
            .unwrap();
    }

    let db = scores
        .options
        .clone()
        .storage(scores.disk.crash(1))
        .open(PATH)
        .unwrap();
    for index in [index, declare(&db.table("texts").unwrap())] {
        assert_eq!(index.range(..).unwrap().map(Result::unwrap).count(), 7);
        for (shorter, len) in lengths.into_iter().enumerate() {
            let text = vec![b'x'; len];
            let found: Vec<_> = index.get(&text).unwrap().map(|it| it.unwrap().1).collect();
            assert_eq!(found, [&text[..]]);
            assert_eq!(index.count(..&text).unwrap(), shorter as u64);
        }
    }
    db.verify().unwrap();
}

#[test]
fn verify_notices_a_function_that_changed_without_its_version() {
    let (db, table, index) = Scores::new().open();
    read_scores(&index, 0..10);
    let changed = |key: &[u8], value: &[u8]| score_of(key, value).map(|it| it.max(1));
    table.index("score", 1, changed).unwrap();
    assert!(matches!(db.verify(), Err(Error::Corrupt { .. })));
    table.drop_index("score").unwrap();
    db.verify().unwrap();
}

#[test]
fn verify_needs_no_function_to_notice_an_entry_without_a_record() {
    let scores = Scores::new();
    let (db, table, index) = scores.open();
    read_scores(&index, 0..10);
    table.index("score", 1, |_, _| None::<u64>).unwrap();
    table.delete(key(7)).unwrap();
    table.put("in its place", "").unwrap();
    drop((db, table, index));
    let outcome = scores.open_undeclared().0.verify();
    assert!(matches!(outcome, Err(Error::Corrupt { .. })));
}

#[test]
fn on_a_full_disk_a_range_delete_stands_and_the_index_goes_stale() {
    let scores = Scores::new();
    let (db, table, index) = scores.open();
    read_scores(&index, 100..200);
    table.put(key(0), key(crate::score(0))).unwrap();
    db.compact().unwrap();
    scores.disk.set_capacity(Some(scores.disk.used_bytes()));
    table.delete_range(..key(12_000)).unwrap();
    assert_eq!(state(&index), IndexState::Stale);

    scores.disk.set_capacity(None);
    assert_eq!(index.count(..).unwrap(), RECORDS - 12_000);
    db.verify().unwrap();
}
