//! Seeded histories of every call, with each answer checked against a `BTreeMap`.
//!
//! `PBTREE_SEEDS=500` runs more seeds, and `PBTREE_SEED=17` replays one.

mod changes;
mod dense;
mod dice;
mod history;
mod reads;
mod threads;
mod writes;

use pbtree::{Durability, Options};
use pbtree_storage::SimulatedDisk;
use pbtree_tests::{POLICIES, RULES, for_each_seed};

use dice::Dice;
use history::History;

const BUDGETS_BYTES: [usize; 4] = [0, 300 << 10, 2 << 20, 64 << 20];

/// Sixteen seeds in a row meet every pair of a policy and a budget.
fn options(seed: u64) -> Options {
    let options = match seed % 3 {
        0 => Options::new(),
        _ => Options::new().deferring_at_once(),
    };
    options
        .merge_policy(POLICIES[seed as usize % 4])
        .memory_budget(BUDGETS_BYTES[seed as usize / 4 % 4])
}

fn simulated(options: Options) -> Options {
    options.storage(SimulatedDisk::volatile()).memory_map(false)
}

#[test]
fn every_answer_is_that_of_a_btreemap() {
    for_each_seed(32, |seed| {
        let options = simulated(options(seed)).single_threaded();
        History::run(seed, &options, "test.pbt".as_ref(), 150);
    });
}

#[test]
fn each_rule_combines_as_the_model_does_under_every_policy() {
    for_each_seed(32, |seed| {
        // Sixteen seeds in a row meet every pair of a policy and a rule.
        let dice =
            Dice::new(seed, None).combining(RULES[(seed / 4 + seed / 16 + seed) as usize % 4]);
        let options = match seed / 16 % 2 {
            0 => simulated(options(seed)).single_threaded(),
            _ => simulated(options(seed)),
        };
        History::run_with(dice, &options, "test.pbt".as_ref(), 100);
    });
}

#[test]
fn background_work_changes_no_answer() {
    for_each_seed(16, |seed| {
        History::run(!seed, &simulated(options(seed)), "test.pbt".as_ref(), 150);
    });
}

#[test]
fn real_files_answer_as_a_btreemap_mapped_or_not() {
    for_each_seed(8, |seed| {
        let directory = tempfile::tempdir().unwrap();
        let options = options(seed * 3)
            .durability(Durability::Buffered)
            .memory_map(seed % 8 != 7);
        History::run(seed << 32, &options, &directory.path().join("test.pbt"), 80);
    });
}

#[test]
fn one_history_gives_the_same_answers_under_every_policy_and_budget() {
    for_each_seed(1, |seed| {
        let run = |setting| {
            let options = simulated(options(setting)).single_threaded();
            History::run(seed + 1000, &options, "test.pbt".as_ref(), 100)
        };
        let outcomes: Vec<_> = (0..16).map(run).collect();
        assert!(outcomes.iter().all(|it| it.answers == outcomes[0].answers));
        let structures_differ = outcomes.iter().any(|it| it.steps != outcomes[0].steps);
        assert!(structures_differ, "the settings made no difference");
    });
}
