//! Builds, merge steps and queries that meet commits.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use pbtree::{Database, Error, IndexState, Moment};
use pbtree_tests::key;

use crate::{PATH, RECORDS, Scores, read_scores, score, score_of, state, work};

/// Holds the first thread that passes it once it is armed.
struct Gate {
    is_armed: AtomicBool,
    barrier: Barrier,
}

impl Gate {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            is_armed: AtomicBool::new(false),
            barrier: Barrier::new(2),
        })
    }

    fn at(moment: Moment, scores: &mut Scores) -> Arc<Self> {
        let gate = Self::new();
        let hooked = gate.clone();
        scores.options = scores.options.clone().hook(move |reached| {
            if reached == moment {
                hooked.pass();
            }
        });
        gate
    }

    /// A function that passes the gate halfway through a scan.
    fn in_function(self: &Arc<Self>) -> impl Fn(&[u8], &[u8]) -> Option<u64> + use<> {
        let gate = self.clone();
        move |number, value| {
            if number == key(RECORDS / 2) {
                gate.pass();
            }
            score_of(number, value)
        }
    }

    fn pass(&self) {
        if self.is_armed.swap(false, SeqCst) {
            self.barrier.wait();
            self.barrier.wait();
        }
    }

    /// Starts `held` on a thread, and runs `meanwhile` while that stands at the gate.
    fn hold(&self, held: impl FnOnce() + Send, meanwhile: impl FnOnce()) {
        self.is_armed.store(true, SeqCst);
        thread::scope(|scope| {
            scope.spawn(held);
            self.barrier.wait();
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
            self.barrier.wait();
            outcome.unwrap();
        });
    }
}

#[test]
fn build_holds_up_no_writer_and_catches_up_with_all() {
    for budget_bytes in [3 << 19, 64 << 20] {
        let (mut scores, gate) = (Scores::new(), Gate::new());
        scores.options = scores.options.memory_budget(budget_bytes);
        let (db, table) = scores.open_undeclared();
        let index = table.index("score", 1, gate.in_function()).unwrap();
        let mut image = None;
        gate.hold(
            || assert_eq!(index.count(RECORDS..).unwrap(), 5_001),
            || {
                assert_eq!(state(&index), IndexState::Building);
                table.put(key(1), key(RECORDS)).unwrap();
                table.delete_range(key(50_000)..).unwrap();
                let mut loader = table.loader().unwrap();
                (100..5_100).for_each(|it| loader.push(key(it), key(RECORDS + it)).unwrap());
                loader.commit().unwrap();
                table.delete(key(2)).unwrap();
                db.compact().unwrap();
                db.verify().unwrap();
                image = Some(scores.disk.crash(0));
            },
        );
        assert_eq!((index.count(..).unwrap(), work(&index)), (49_999, (1, 0)));
        db.verify().unwrap();

        let db = scores
            .options
            .clone()
            .storage(image.unwrap())
            .open(PATH)
            .unwrap();
        let index = db.table("t").unwrap().index("score", 1, score_of).unwrap();
        assert_eq!(state(&index), IndexState::Stale);
        assert_eq!(index.count(..).unwrap(), 49_999);
        db.verify().unwrap();
    }
}

#[test]
fn commit_that_was_prepared_before_a_whole_build_makes_it_stale_only_once() {
    let mut scores = Scores::new();
    let gate = Gate::at(Moment::CommitLogged, &mut scores);
    let (db, table, index) = scores.open();
    for (round, after) in [IndexState::Stale, IndexState::PartlyMerged]
        .into_iter()
        .enumerate()
    {
        gate.hold(
            || table.put([round as u8], key(RECORDS)).unwrap(),
            || assert_eq!(index.count(RECORDS..).unwrap(), round as u64),
        );
        assert_eq!(state(&index), after);
    }
    assert_eq!((index.count(RECORDS..).unwrap(), work(&index)), (2, (2, 0)));
    db.verify().unwrap();
}

#[test]
fn build_starts_again_for_a_commit_that_knew_nothing_of_it() {
    let (mut scores, scan_gate) = (Scores::new(), Gate::new());
    let commit_gate = Gate::at(Moment::CommitLogged, &mut scores);
    let (db, table) = scores.open_undeclared();
    let index = table.index("score", 1, scan_gate.in_function()).unwrap();
    commit_gate.is_armed.store(true, SeqCst);
    thread::scope(|scope| {
        let writer = scope.spawn(|| table.put("new", key(RECORDS)).unwrap());
        commit_gate.barrier.wait();
        scan_gate.hold(
            || assert_eq!(index.count(RECORDS..).unwrap(), 1),
            || {
                commit_gate.barrier.wait();
                writer.join().unwrap();
            },
        );
    });
    assert_eq!(work(&index), (1, 0));
    db.verify().unwrap();
}

#[test]
fn recovery_passes_over_ops_on_a_build_that_it_has_lost() {
    let mut scores = Scores::new();
    scores.options = scores.options.memory_budget(64 << 20).single_threaded();
    let (_, table, index) = scores.open();
    table.put("starts the log", "").unwrap();
    read_scores(&index, 0..10);
    table.put("new", key(RECORDS)).unwrap();

    let db = scores
        .options
        .clone()
        .storage(scores.disk.crash(0))
        .open(PATH)
        .unwrap();
    let index = db.table("t").unwrap().index("score", 1, score_of).unwrap();
    assert_eq!(state(&index), IndexState::Declared);
    assert_eq!(index.count(RECORDS..).unwrap(), 1);
    db.verify().unwrap();
}

#[test]
fn recovery_frees_the_pages_of_a_build_that_a_crash_interrupted() {
    let (mut scores, gate) = (Scores::new(), Gate::new());
    scores.options = scores.options.single_threaded();
    let (db, table) = scores.open_undeclared();
    let used_bytes = |db: &Database| db.stats().unwrap().used_bytes;
    let (before, mut killed) = (used_bytes(&db), None);
    let index = table.index("score", 1, gate.in_function()).unwrap();
    gate.hold(
        || assert_eq!(index.count(..).unwrap(), RECORDS),
        || {
            // The checkpoint keeps the scan's runs, and the entries that this commit adds.
            table.put(key(0), key(RECORDS)).unwrap();
            db.checkpoint().unwrap();
            assert!(used_bytes(&db) > before + 100_000);
            killed = Some(scores.disk.kill());
        },
    );
    let db = scores.options.storage(killed.unwrap()).open(PATH).unwrap();
    assert_eq!(used_bytes(&db), before);
    db.verify().unwrap();
}

#[test]
fn merge_step_adds_nothing_to_an_index_that_was_rebuilt_under_it() {
    let mut scores = Scores::new();
    let gate = Gate::at(Moment::StepAboutToCommit, &mut scores);
    let (db, table, index) = scores.open();
    table.build_indexes(&["score"]).unwrap();
    gate.hold(
        || read_scores(&index, 0..10),
        || {
            table.drop_index("score").unwrap();
            table.delete(key(0)).unwrap();
            table.build_indexes(&["score"]).unwrap();
        },
    );
    assert_eq!(index.count(..10).unwrap(), 9);
    db.verify().unwrap();
}

#[test]
fn query_in_a_transaction_keeps_records_from_entering_its_range() {
    let (db, table, index) = Scores::new().open();
    let txn = db.begin().unwrap();
    let locked = index.within(&txn.table("t").unwrap()).unwrap();
    assert_eq!(locked.count(RECORDS..).unwrap(), 0);
    let phantom = table.put("new", key(RECORDS));
    assert!(matches!(phantom, Err(Error::WaitsForItself)));
    txn.rollback();
    assert!(state(&index).is_usable(), "the build outlives the rollback");
}

#[test]
fn writers_that_swap_scores_never_show_one_twice_or_not_at_all() {
    let (db, table, index) = Scores::new().open();
    let rounds_left = Mutex::new(0..12);
    thread::scope(|scope| {
        let reader = || {
            while let Some(round) = { rounds_left.lock().unwrap().next() } {
                let found = index.range(..3_000).unwrap().map(|it| it.unwrap().1);
                assert!(
                    found.eq((0..3_000).map(|it| key(it).to_vec())),
                    "round {round}"
                );
                if round % 2 == 0 {
                    table.drop_index("score").unwrap();
                }
            }
        };
        let readers = Arc::new([scope.spawn(reader), scope.spawn(reader)]);
        for seed in 0..2 {
            let (db, readers, mut rng) = (&db, readers.clone(), fastrand::Rng::with_seed(seed));
            let low: Vec<_> = (0..RECORDS).filter(|it| score(*it) < 4_000).collect();
            scope.spawn(move || {
                while readers.iter().any(|reader| !reader.is_finished()) {
                    let [a, b] = [(); 2].map(|()| key(low[rng.usize(..low.len())]));
                    let swapped = db.transact(|txn| {
                        let table = txn.table("t")?;
                        let (of_a, of_b) = (table.get_for_update(a)?, table.get_for_update(b)?);
                        table.put(a, of_b.unwrap())?;
                        table.put(b, of_a.unwrap())
                    });
                    swapped.unwrap();
                }
            });
        }
    });
    assert!(work(&index).0 > 1);
    db.verify().unwrap();
}
