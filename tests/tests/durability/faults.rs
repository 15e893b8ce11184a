//! Each call to the disk fails in turn, once and for good.

use fastrand::Rng;
use pbtree::{Database, Error, Options};
use pbtree_storage::{Operation, SimulatedDisk};
use pbtree_tests::durability::crashes::{Explorer, settings, watch};
use pbtree_tests::durability::script::{Contents, Step, script};
use pbtree_tests::durability::trial::{
    Case, History, check_contents, check_no_leak, check_recovery,
};
use pbtree_tests::durability::{PATH, options_on, sample};

type Plan = fn(&SimulatedDisk, Operation, u64);
const PLANS: [(&str, Plan); 2] = [
    ("once", SimulatedDisk::fail_once),
    ("for good", SimulatedDisk::fail_from),
];

/// A workload on a disk that is about to fail.
struct Run {
    disk: SimulatedDisk,
    options: Options,
    history: History,
    db: Option<Database>,
    may_break: bool,
}

impl Run {
    fn db(&self) -> &Database {
        self.db.as_ref().unwrap()
    }

    /// Takes a step, and checks what its failure promises. Returns whether it was taken.
    fn attempt(&mut self, step: &Step) -> bool {
        self.history.begin(step);
        let has_happened = match step.run(self.db()) {
            Ok(()) => true,
            Err(Error::NeedsReopen) => self.reopen(),
            Err(Error::Io(_) | Error::Open { .. }) if self.disk.faults_injected() > 0 => false,
            Err(error) => panic!("{error}"),
        };
        match has_happened {
            true => self.history.acknowledge(step),
            false => self.history.retract(),
        }
        has_happened
    }

    /// Returns whether the step in doubt has happened.
    fn reopen(&mut self) -> bool {
        assert!(self.may_break);
        self.disk.heal();
        let found = Contents::read(self.db()).unwrap();
        assert!(self.history.after_kill().contains(&found));
        assert!(matches!(
            self.db().table("refused"),
            Err(Error::NeedsReopen)
        ));
        check_recovery(&self.disk.crash(0), self.history.after_power_cut());
        self.db = None;
        self.db = Some(self.options.open(PATH).unwrap());
        check_contents(self.db(), self.history.after_kill()) == *self.history.newest()
    }

    fn check_power_cuts(&self) {
        let rng = &mut Rng::with_seed(self.disk.count(Operation::Write));
        Explorer::default().cut_power(&self.disk, self.history.after_power_cut(), 2, rng);
    }
}

/// Returns whether the workload makes that many calls.
fn survives(
    seed: u64,
    steps: &[Step],
    operation: Operation,
    nth: u64,
    (how, plan): (&str, Plan),
) -> bool {
    let _case = Case(|| format!("seed {seed}, with {operation:?} {nth} failing {how}"));
    let disk = SimulatedDisk::new();
    let (options, durability) = settings(&disk, seed);
    disk.seed_faults(nth);
    plan(&disk, operation, nth);
    let db = options.open(PATH).unwrap_or_else(|_| {
        disk.heal();
        options.open(PATH).unwrap()
    });
    // A header's write is as much in doubt as a sync, and so is a logged commit that cannot be applied.
    let may_break = matches!(
        operation,
        Operation::Sync | Operation::Write | Operation::Read
    );
    let mut run = Run {
        disk,
        options,
        history: History::new(durability),
        db: Some(db),
        may_break,
    };
    let mut steps = steps.iter();
    while run.disk.faults_injected() == 0 {
        let Some(step) = steps.next() else {
            return false;
        };
        run.attempt(step);
    }
    run.check_power_cuts();
    steps.next().map(|step| run.attempt(step));
    if operation != Operation::Read {
        assert!(
            Contents::read(run.db()).unwrap() == *run.history.newest(),
            "queries go on"
        );
    }

    run.disk.heal();
    for step in steps.take(2).chain([&Step::Checkpoint]) {
        assert!(run.attempt(step) || run.attempt(step), "writing resumes");
        run.check_power_cuts();
    }
    check_contents(run.db(), std::slice::from_ref(run.history.newest()));
    // A run that could not be unlinked stays until the database is next opened.
    run.db = None;
    check_no_leak(&run.options.open(PATH).unwrap()).unwrap();
    true
}

fn fail_each(operation: Operation, seed: u64) {
    let steps = script(seed);
    for plan in PLANS {
        let calls = (0..).take_while(|&nth| survives(seed, &steps, operation, nth, plan));
        assert!(calls.count() > 0, "the workload never does {operation:?}");
    }
}

#[test]
fn failed_read_loses_nothing() {
    fail_each(Operation::Read, 0);
}

#[test]
fn failed_write_fails_its_commit_and_writing_resumes() {
    fail_each(Operation::Write, 0);
}

#[test]
fn failed_sync_refuses_writes_until_reopened_and_loses_nothing() {
    fail_each(Operation::Sync, 0);
    fail_each(Operation::Sync, 1);
}

#[test]
fn failure_to_open_name_remove_or_resize_loses_nothing() {
    let tested_apart = [Operation::Read, Operation::Write, Operation::Sync];
    let others = Operation::ALL
        .into_iter()
        .filter(|it| !tested_apart.contains(it));
    others.for_each(|operation| fail_each(operation, 1));
}

#[test]
fn failure_during_recovery_loses_nothing() {
    let (crashed, expected) = (sample::crashed(), [Contents::of(&sample::model())]);
    for operation in Operation::ALL {
        for (how, plan) in PLANS {
            for nth in 0.. {
                let _case = Case(|| format!("{operation:?} {nth} failing {how}"));
                let disk = crashed.kill();
                plan(&disk, operation, nth);
                let opened = options_on(&disk).open(PATH);
                if disk.faults_injected() == 0 {
                    break;
                }
                disk.heal();
                match opened {
                    Ok(db) => assert!(Contents::read(&db).unwrap() == expected[0]),
                    Err(error) => assert!(
                        matches!(error, Error::Io(_) | Error::Open { .. }),
                        "{error}"
                    ),
                }
                check_recovery(&disk.crash(nth), &expected);
                check_recovery(&disk.kill(), &expected);
            }
        }
    }
}

#[test]
fn header_that_a_failed_sync_dropped_is_not_relied_on_after_reopening() {
    let closed = sample::closed();
    for (nth, seed) in [1, 2]
        .into_iter()
        .flat_map(|nth| (0..4).map(move |seed| (nth, seed)))
    {
        let disk = closed.kill();
        let db = options_on(&disk).open(PATH).unwrap();
        disk.seed_faults(seed);
        disk.fail_once(Operation::Sync, nth);
        let mut allowed = vec![Contents::read(&db).unwrap()];
        assert!(matches!(db.drop_table("runs"), Err(Error::NeedsReopen)));
        drop(db);

        let images = watch(&disk);
        let db = options_on(&disk).open(PATH).unwrap();
        allowed.push(Contents::read(&db).unwrap());
        db.table("reuses the dropped pages").unwrap();
        allowed.push(Contents::read(&db).unwrap());
        let mut explorer = Explorer::default();
        for image in images.try_iter() {
            explorer.cut_power(&image, &allowed, 20, &mut Rng::with_seed(seed));
        }
    }
}

#[test]
fn a_load_is_synced_while_it_runs_and_learns_if_that_sync_fails() {
    let disk = SimulatedDisk::new();
    let options = Options::new().storage(disk.clone()).memory_map(false);
    let db = options.open(PATH).unwrap();
    let table = db.table("t").unwrap();
    table.put("before", "kept").unwrap();

    disk.fail_once(Operation::Sync, 0);
    let mut loader = table.loader().unwrap();
    loader.push("large", vec![7; 9 << 20]).unwrap();
    pbtree_tests::wait_until(|| disk.faults_injected() == 1);
    assert!(matches!(loader.commit(), Err(Error::NeedsReopen)));

    let db = Options::new().storage(disk.crash(0)).open(PATH).unwrap();
    db.verify().unwrap();
    let found = pbtree_tests::contents(&db.table("t").unwrap()).unwrap();
    assert_eq!(found, [(b"before".to_vec(), b"kept".to_vec())]);
}
