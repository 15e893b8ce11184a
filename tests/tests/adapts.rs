//! A table becomes a finished B-tree where it is read. These tests watch counters, never clocks.

use pbtree::{MergePolicy, Options, Stats, Table};
use pbtree_tests::*;

const COUNT: u64 = 100_000;

fn lazy() -> Table {
    unmerged(&small_options(MergePolicy::Lazy), COUNT).1
}

/// The searches that `query` made, and the records that it moved.
fn cost(table: &Table, query: impl FnOnce()) -> (u64, u64) {
    let before = table.stats().unwrap();
    query();
    let after = table.stats().unwrap();
    (
        after.partitions_read - before.partitions_read,
        after.records_moved - before.records_moved,
    )
}

fn assert_finished(stats: Stats) {
    assert_eq!(
        (
            stats.runs,
            stats.ghost_records,
            stats.toc_ranges,
            stats.delta_records
        ),
        (0, 0, 0, 0)
    );
    assert_eq!(stats.merged_fraction, 1.0);
}

#[test]
fn a_lazy_query_merges_its_range_and_little_else() {
    let table = lazy();
    let (_, moved) = cost(&table, || read_numbers(&table, 20_000..30_000));
    assert!(
        (10_000..=10_000 + RECORDS_PER_PAGE).contains(&moved),
        "{moved}"
    );
    assert_eq!(table.stats().unwrap().final_records, moved);
}

#[test]
fn the_same_query_again_reads_one_partition_and_moves_nothing() {
    let table = lazy();
    read_numbers(&table, 20_000..30_000);
    assert_eq!(
        cost(&table, || read_numbers(&table, 20_000..30_000)),
        (1, 0)
    );
    assert_eq!(
        cost(&table, || assert_eq!(
            table.count(key(20_000)..key(30_000)).unwrap(),
            10_000
        )),
        (1, 0)
    );
    assert_eq!(
        cost(&table, || assert!(
            table.get(key(25_000)).unwrap().is_some()
        )),
        (1, 0)
    );
}

#[test]
fn ten_records_from_an_unbounded_range_merge_about_a_page() {
    let table = lazy();
    let (_, moved) = cost(&table, || {
        assert_eq!(table.range(..).unwrap().take(10).count(), 10)
    });
    assert_eq!(moved, RECORDS_PER_PAGE);
    let (_, moved) = cost(&table, || {
        assert_eq!(table.range(..).unwrap().rev().take(10).count(), 10)
    });
    assert!(
        (RECORDS_PER_PAGE..2 * RECORDS_PER_PAGE).contains(&moved),
        "{moved}"
    );
}

#[test]
fn ranges_that_nobody_reads_stay_unmerged() {
    for policy in [MergePolicy::Lazy, MergePolicy::Dynamic] {
        let (_db, table) = unmerged(&small_options(policy), COUNT);
        (0..100).for_each(|_| read_numbers(&table, 40_000..45_000));
        assert_eq!(
            cost(&table, || read_numbers(&table, 40_000..45_000)),
            (1, 0)
        );
        let stats = table.stats().unwrap();
        assert!(stats.merged_fraction < 0.15, "{policy:?}: {stats:?}");
        assert_eq!(stats.run_records + stats.final_records, COUNT);
    }
}

#[test]
fn a_full_sweep_leaves_no_run_and_moves_each_record_once() {
    let table = lazy();
    (0..COUNT)
        .step_by(250)
        .for_each(|start| read_numbers(&table, start..start + 250));
    assert_eq!(table.stats().unwrap().records_moved, COUNT);
    assert_finished(table.stats().unwrap());

    let table = lazy();
    assert_eq!(table.range(..).unwrap().rev().count() as u64, COUNT);
    assert_eq!(table.stats().unwrap().records_moved, COUNT);
    assert_finished(table.stats().unwrap());
}

#[test]
fn leaves_that_hold_only_ghosts_are_unlinked() {
    let table = lazy();
    read_numbers(&table, 10_000..90_000);
    let stats = table.stats().unwrap();
    assert!(
        stats.ghost_records > 0 && stats.ghost_records < 2 * RECORDS_PER_PAGE * stats.runs as u64
    );
    assert_eq!(stats.toc_ranges, 2, "neighbouring ranges coalesce");
}

#[test]
fn point_lookups_alone_converge() {
    for policy in [MergePolicy::Lazy, MergePolicy::Dynamic] {
        let (_db, table) = unmerged(&small_options(policy).single_threaded(), COUNT);
        let mut random = fastrand::Rng::with_seed(1);
        for number in (0..COUNT).map(|_| random.u64(..COUNT)) {
            assert_eq!(table.get(key(number)).unwrap().unwrap(), value(number)[..]);
        }
        assert!(
            table.stats().unwrap().merged_fraction > 0.98,
            "{policy:?}: {:?}",
            table.stats()
        );
    }
}

#[test]
fn dynamic_rents_before_it_buys() {
    let (_db, table) = unmerged(&small_options(MergePolicy::Dynamic), COUNT);
    let runs = table.stats().unwrap().runs as u64;
    assert_eq!(
        cost(&table, || read_numbers(&table, 500..510)),
        (runs + 1, 0)
    );
}

#[test]
fn off_merges_nothing_until_optimize() {
    let (db, table) = unmerged(&small_options(MergePolicy::Off), COUNT);
    assert_eq!(cost(&table, || read_numbers(&table, 0..COUNT)).1, 0);
    table.optimize().unwrap();
    assert_finished(table.stats().unwrap());
    read_numbers(&table, 0..COUNT);
    db.verify().unwrap();
}

#[test]
fn eager_finishes_with_no_query() {
    let (merged, steps) = std::sync::mpsc::channel();
    let options = small_options(MergePolicy::Eager).hook(move |_| merged.send(()).unwrap_or(()));
    let table = options.open("test.pbt").unwrap().table("t").unwrap();
    load_shuffled(&table, COUNT);
    steps.recv().unwrap();
    while table.stats().unwrap().runs > 0 {
        std::thread::yield_now();
    }
    assert_eq!(table.stats().unwrap().partitions_read, 0);
    assert_finished(table.stats().unwrap());
}

#[test]
fn a_long_loop_on_one_snapshot_converges() {
    let (db, table) = unmerged(&small_options(MergePolicy::Lazy), COUNT);
    let frozen = db.snapshot().unwrap().table("t").unwrap();
    db.table("other").unwrap().put("k", "v").unwrap();
    read_numbers(&frozen, 0..COUNT);
    assert_eq!(cost(&table, || read_numbers(&frozen, 0..COUNT)), (1, 0));
}

#[test]
fn merges_survive_reopening() {
    let directory = tempfile::tempdir().unwrap();
    let options = Options::new()
        .memory_budget(1 << 20)
        .merge_policy(MergePolicy::Lazy);
    let open = || {
        options
            .open(directory.path().join("db"))
            .unwrap()
            .table("t")
            .unwrap()
    };
    let table = open();
    load_shuffled(&table, COUNT);
    read_numbers(&table, 20_000..30_000);
    let merged = table.stats().unwrap().final_records;
    drop(table);

    let table = open();
    assert_eq!(table.stats().unwrap().final_records, merged);
    assert_eq!(
        cost(&table, || read_numbers(&table, 20_000..30_000)),
        (1, 0)
    );
}

#[test]
fn threads_that_query_at_once_move_each_record_once() {
    let (db, table) = unmerged(&small_options(MergePolicy::Lazy), COUNT);
    std::thread::scope(|scope| {
        for seed in 0..8 {
            let (table, mut random) = (&table, fastrand::Rng::with_seed(seed));
            let starts = (0..100).map(move |_| random.u64(..COUNT - 1000));
            scope.spawn(move || starts.for_each(|start| read_numbers(table, start..start + 1000)));
        }
    });
    let stats = table.stats().unwrap();
    assert!(stats.merged_fraction > 0.9);
    assert_eq!(stats.records_moved, stats.final_records);
    db.verify().unwrap();
}

#[test]
fn input_that_is_sorted_or_fits_one_buffer_makes_no_run() {
    let table = small_options(MergePolicy::Off)
        .open("test.pbt")
        .unwrap()
        .table("t")
        .unwrap();
    load_shuffled(&table, 1000);
    let mut loader = table.loader().unwrap();
    (1000..COUNT).for_each(|number| loader.push(key(number), value(number)).unwrap());
    loader.commit().unwrap();
    assert_finished(table.stats().unwrap());
    read_numbers(&table, 0..COUNT);
}

#[test]
fn many_small_loads_leave_few_runs() {
    let table = small_options(MergePolicy::Off)
        .open("test.pbt")
        .unwrap()
        .table("t")
        .unwrap();
    for load in 0..500 {
        let mut loader = table.loader().unwrap();
        (load..500_000)
            .step_by(500)
            .for_each(|number| loader.push(key(number), value(number)).unwrap());
        loader.commit().unwrap();
        assert!(table.stats().unwrap().runs <= 17, "{:?}", table.stats());
    }
    assert!(table.stats().unwrap().consolidations > 0);
    read_numbers(&table, 0..500_000);
}

#[test]
fn writes_go_in_place_where_merged_and_else_to_the_delta() {
    let table = lazy();
    read_numbers(&table, 20_000..30_000);
    table.delete(key(25_000)).unwrap();
    assert_eq!(table.stats().unwrap().delta_records, 0);
    table.delete(key(75_000)).unwrap();
    assert_eq!(table.stats().unwrap().delta_records, 1);
    assert_eq!(table.get(key(75_000)).unwrap(), None);
    assert_eq!(
        table.stats().unwrap().delta_records,
        0,
        "the merge has used up the anti-matter"
    );
    assert_eq!(table.count(..).unwrap(), COUNT - 2);
}

#[test]
fn the_delta_is_sealed_by_its_size_even_when_it_gains_no_key() {
    let (_db, table) = unmerged(&small_options(MergePolicy::Off), COUNT);
    let runs = table.stats().unwrap().runs;
    (0..5000).for_each(|round| table.put(key(round % 100), [1; 100]).unwrap());
    assert_eq!(table.stats().unwrap().runs, runs, "it has stayed small");
    (0..100).for_each(|number| table.put(key(number), [2; 4000]).unwrap());
    assert!(table.stats().unwrap().delta_records < 100);
}
