//! What reading unmerged data costs, and what merging it does, in rough nanoseconds.

/// What a range has done that merging would have spared it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Effort {
    pub extra_searches: u64,
    /// The records that a merger has put in order, in each of its two ways.
    pub one_by_one: u64,
    pub in_stretches: u64,
}

impl Effort {
    #[inline]
    pub fn of_searches(extra_searches: u64) -> Self {
        Self {
            extra_searches,
            ..Self::default()
        }
    }

    #[inline]
    pub fn records(&self) -> u64 {
        self.one_by_one + self.in_stretches
    }
}

/// The costs where the data lies.
pub(crate) struct Costs {
    /// For a point lookup: asking a run's filter or the delta, and searching a run in vain.
    probe: u64,
    vain_lookup: u64,
    /// For a range: finding its start in one more partition, and taking a record from a merger.
    search: u64,
    record: u64,
    record_in_stretch: u64,
    /// For a merge step, and for each page that it writes, whether or not the page's records move.
    step: u64,
    pub(super) page: u64,
}

impl Costs {
    /// Lookups are charged several times their cost: they come in great numbers, and their steps
    /// run on another core.
    const IN_MEMORY: Self = Self {
        probe: 300,
        vain_lookup: 3_600,
        search: 600,
        record: 10,
        record_in_stretch: 3,
        step: 40_000,
        page: 16_000,
    };

    /// A lookup reads one leaf, merged or not, and a range one for each run. A step takes the disk
    /// and the cache from the reads that pay for it, so it is charged several times its cost.
    const ON_DISK: Self = Self {
        probe: 50,
        vain_lookup: 40_000,
        search: 10_000,
        record: 50,
        record_in_stretch: 50,
        step: 1_000_000,
        page: 500_000,
    };

    #[inline]
    pub fn of(is_on_disk: bool) -> &'static Self {
        if is_on_disk {
            &Self::ON_DISK
        } else {
            &Self::IN_MEMORY
        }
    }

    #[inline]
    pub fn of_lookup(&self, probes: u64, vain_searches: u64) -> u64 {
        probes * self.probe + vain_searches * self.vain_lookup
    }

    #[inline]
    pub fn of_range(&self, effort: Effort) -> u64 {
        effort.extra_searches * self.search
            + effort.one_by_one * self.record
            + effort.in_stretches * self.record_in_stretch
    }

    #[inline]
    pub fn of_step(&self, pages: usize) -> u64 {
        self.step + self.page * pages as u64
    }
}
