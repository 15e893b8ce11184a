use super::Mode::{Escrow, Exclusive, Shared};
use super::*;
use crate::loan::{MAX_HOLES, REQUESTS_PER_LOAN};
use crate::summary::EXACT_LOCKS_BYTES;

fn is_writable(manager: &Arc<LockManager>, number: u64) -> bool {
    is_available(manager, &number.to_be_bytes(), Exclusive)
}

fn assert_within_bound(manager: &LockManager, locks: &Locks) {
    let mut state = manager.state.lock();
    let holdings = &mut state.owners.get_mut(locks.id()).holdings;
    holdings.collect_all_notes();
    assert!(
        holdings.memory_bytes() < EXACT_LOCKS_BYTES * 3 / 2,
        "{}",
        holdings.memory_bytes()
    );
}

#[test]
fn escalated_table_gives_way_to_exactly_the_keys_asked_for() {
    let manager = impatient();
    let mut big = manager.begin();
    lock_numbers(&mut big, (0..2000).step_by(2), Exclusive);
    assert_eq!(
        (
            manager.counters().escalations,
            manager.counters().de_escalations
        ),
        (1, 0)
    );
    for number in 0..2000 {
        assert_eq!(is_writable(&manager, number), number % 2 == 1, "{number}");
    }
    assert_eq!(manager.counters().de_escalations, 1);

    let mut small = manager.begin();
    lock_numbers(&mut small, [1], Shared);
    big.key(TABLE, &1_u64.to_be_bytes(), Exclusive).unwrap_err();
    drop(small);
    lock_numbers(&mut big, 3000..3100, Exclusive);
    assert_eq!(manager.counters().escalations, 2);
}

#[test]
fn readers_escalate_side_by_side_but_not_to_write() {
    let manager = impatient();
    let (mut first, mut second) = (manager.begin(), manager.begin());
    lock_numbers(&mut first, 0..100, Shared);
    lock_numbers(&mut second, 0..100, Shared);
    assert_eq!(
        (
            manager.counters().escalations,
            manager.counters().de_escalations
        ),
        (2, 0)
    );
    first
        .key(TABLE, &99_u64.to_be_bytes(), Exclusive)
        .unwrap_err();
}

#[test]
fn writer_within_sees_through_an_escalation_without_ending_it() {
    let manager = impatient();
    let mut big = manager.begin();
    lock_numbers(&mut big, 0..100, Exclusive);
    assert!(manager.writer_within(TABLE, &99_u64.to_be_bytes(), None, None));
    assert!(!manager.writer_within(TABLE, &100_u64.to_be_bytes(), None, None));
    assert_eq!(manager.counters().de_escalations, 0);
}

#[test]
fn summary_is_bounded_keeps_every_key_and_spares_those_of_others() {
    for others in [0, 5] {
        let manager = impatient();
        let (mut big, mut small) = (manager.begin(), manager.begin());
        lock_numbers(&mut small, random_numbers(1, others), Shared);
        lock_numbers(&mut big, random_numbers(2, 100_000), Exclusive);
        assert_within_bound(&manager, &big);
        for number in random_numbers(1, others) {
            big.key(TABLE, &number.to_be_bytes(), Exclusive)
                .unwrap_err();
        }
        assert!(random_numbers(2, 100_000).all(|number| !is_writable(&manager, number)));
    }
}

#[test]
fn summary_leaves_wide_gaps_and_small_sets_alone() {
    let manager = impatient();
    let mut big = manager.begin();
    lock_numbers(&mut big, [1 << 50, 1 << 52], Shared);
    lock_numbers(
        &mut big,
        (0..20_000).flat_map(|low| [low, (1 << 40) + low]),
        Exclusive,
    );
    assert_within_bound(&manager, &big);
    assert!(is_writable(&manager, 1 << 39) && is_writable(&manager, 1 << 51));
}

#[test]
fn ascending_sweep_is_held_to_its_last_key_and_no_further() {
    let manager = impatient();
    let mut big = manager.begin();
    lock_numbers(&mut big, 0..50_000, Exclusive);
    assert_within_bound(&manager, &big);
    assert!((0..50_000).all(|number| !is_writable(&manager, number)));
    assert!(is_writable(&manager, 50_000));
}

#[test]
fn step_back_ends_a_sweep_even_if_it_adjoins_the_last_key() {
    for keys in 60..70 {
        let manager = impatient();
        let mut big = manager.begin();
        lock_numbers(&mut big, 1 << 40..(1 << 40) + 50_000, Exclusive);
        lock_numbers(&mut big, (1..=keys).map(|it| 2 * it), Exclusive);
        let (low, high) = ((2 * keys - 1).to_be_bytes(), (2 * keys).to_be_bytes());
        big.range(TABLE, &low, Some(&high), Exclusive).unwrap();
        lock_numbers(&mut big, [1_000_000], Exclusive);
        assert!(is_writable(&manager, 500_000), "{keys}");
    }
}

#[test]
fn consumer_at_both_ends_holds_exactly_what_it_took_in_two_notes() {
    let manager = impatient();
    let mut consumer = manager.begin();
    let mut take = |low: u64, mode| {
        let (low, high) = (low.to_be_bytes(), (low + 1).to_be_bytes());
        consumer.range(TABLE, &low, Some(&high), mode).unwrap();
    };
    for step in 0..REQUESTS_PER_LOAN + 1000 {
        take(step, Exclusive);
        take(9999 - step, Exclusive);
    }
    let front = REQUESTS_PER_LOAN + 1000;
    // Neither a weaker lock nor one beyond a gap joins them.
    take(front, Shared);
    take(9998 - front, Exclusive);

    let mut state = manager.state.lock();
    let holdings = &mut state.owners.get_mut(consumer.id()).holdings;
    let notes = holdings.tables[0].loan.as_ref().unwrap().count_notes();
    assert_eq!(notes, 2 + 2);
    drop(state);
    for number in 0..10_001 {
        let is_free = (front + 1..9998 - front).contains(&number);
        let is_free = is_free || [9999 - front, 10_000].contains(&number);
        assert_eq!(is_writable(&manager, number), is_free, "{number}");
        let is_readable = is_available(&manager, &number.to_be_bytes(), Shared);
        assert_eq!(is_readable, is_free || number == front, "{number}");
    }
}

#[test]
fn bound_holds_for_long_keys_and_for_many_tables() {
    for (tables, key_bytes) in [(1, 2000), (50, 8)] {
        let manager = impatient();
        let mut big = manager.begin();
        let mut key = vec![0; key_bytes];
        for number in random_numbers(3, 50_000) {
            key[key_bytes - 8..].copy_from_slice(&number.to_be_bytes());
            big.key(number % tables, &key, Exclusive).unwrap();
        }
        assert_within_bound(&manager, &big);
    }
}

#[test]
fn escalation_leaves_out_the_few_keys_of_another_even_in_a_sweep() {
    let manager = impatient();
    let (mut big, mut small) = (manager.begin(), manager.begin());
    lock_numbers(&mut small, [30_000], Shared);
    lock_numbers(&mut big, 0..100, Exclusive);
    assert_eq!(manager.counters().escalations, 1);
    lock_numbers(&mut big, (100..30_000).chain(30_001..31_000), Exclusive);
    big.key(TABLE, &30_000_u64.to_be_bytes(), Exclusive)
        .unwrap_err();
    drop(small);
    assert!(is_writable(&manager, 30_000) && !is_writable(&manager, 30_001));
}

#[test]
fn summary_spares_keys_that_another_noted_under_a_loan() {
    let manager = impatient();
    let (mut big, mut borrower) = (manager.begin(), manager.begin());
    // Few enough keys to be holes in a loan, yet long enough to be summarised.
    let long_key = |number: u64| [&number.to_be_bytes()[..], &[0; 4000]].concat();
    for number in 0..MAX_HOLES as u64 {
        big.key(TABLE, &long_key(2 * number), Exclusive).unwrap();
    }
    lock_numbers(&mut borrower, (1000..1100).chain([5]), Exclusive);
    assert_eq!(
        manager.counters().escalations,
        2,
        "each has borrowed the table"
    );
    for number in random_numbers(4, 30_000) {
        big.key(TABLE + 1, &number.to_be_bytes(), Shared).unwrap();
    }
    assert!(!is_writable(&manager, 7), "the gaps are closed");
    big.key(TABLE, &5_u64.to_be_bytes(), Exclusive).unwrap_err();
}

#[test]
fn adders_escalate_and_summarise_side_by_side_and_keep_readers_out() {
    let manager = impatient();
    let mut adders = [manager.begin(), manager.begin()];
    for round in 0..100 {
        for adder in &mut adders {
            lock_numbers(adder, random_numbers(round, 500), Escrow);
        }
    }
    assert_eq!(manager.counters().de_escalations, 0);
    for adder in &adders {
        assert_within_bound(&manager, adder);
    }
    for key in random_numbers(99, 500).map(u64::to_be_bytes) {
        assert!(is_available(&manager, &key, Escrow) && !is_available(&manager, &key, Shared));
    }
}

#[test]
fn one_loan_serves_reads_and_adds_by_turns() {
    let manager = impatient();
    let mut big = manager.begin();
    for number in 0..1000 {
        lock_numbers(&mut big, [number], [Shared, Escrow][number as usize % 2]);
    }
    assert_eq!(manager.counters().escalations, 2);
    assert!(is_available(&manager, &998_u64.to_be_bytes(), Shared));
    assert!(!is_available(&manager, &999_u64.to_be_bytes(), Shared));
}
