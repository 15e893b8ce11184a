//! Input that does not arrive as unique keys in random order.

use std::collections::HashMap;

use fastrand::Rng;

use super::{Records, Workload};

const RECORDS_PER_KEY: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    Sorted,
    Reversed,
    /// Random order, with [`RECORDS_PER_KEY`] different values for a key on average.
    Duplicates,
}

impl Order {
    /// As many records as `workload` has and, if it differs, what a table holds after loading them.
    pub fn arrange(self, workload: &Workload) -> (Records, Option<Workload>) {
        match self {
            Self::Sorted => (workload.in_key_order().collect(), None),
            Self::Reversed => (workload.in_key_order().rev().collect(), None),
            Self::Duplicates => {
                let mut rng = Rng::with_seed(workload.count);
                let writes: Vec<_> = (0..workload.count)
                    .map(|value| (rng.u64(..workload.count / RECORDS_PER_KEY), value))
                    .collect();
                let latest: HashMap<_, _> = writes.iter().copied().collect();
                let held = workload.shape.rewrite(&Vec::from_iter(latest));
                (
                    workload.shape.rewrite(&writes),
                    Some(workload.holding(held)),
                )
            }
        }
    }
}
