//! Seats belong to the whole process, so this test has one to itself.

use std::sync::{Arc, Barrier};

use pbtree_btree::Published;

const THREADS: usize = 300;

#[test]
fn a_crowd_of_readers_that_has_ended_costs_a_publisher_nothing() {
    let published = Arc::new(Published::new(Arc::new(0)));
    let all_meet = Arc::new(Barrier::new(THREADS + 1));
    let start_reader = |_| {
        let (published, all_meet) = (Arc::clone(&published), Arc::clone(&all_meet));
        std::thread::spawn(move || {
            published.peek(|value| {
                all_meet.wait();
                all_meet.wait();
                *value
            })
        })
    };
    let readers = Vec::from_iter((0..THREADS).map(start_reader));
    all_meet.wait();
    assert_eq!(published.publish(Arc::new(1)), None);
    all_meet.wait();
    for reader in readers {
        assert_eq!(reader.join().unwrap(), 0);
    }

    // The first drops what the crowd held back. Each of the others can use its value again.
    published.publish(Arc::new(2));
    for number in 3..100 {
        let old = published.publish(Arc::new(number));
        assert_eq!(old.as_deref(), Some(&(number - 1)));
    }
}
