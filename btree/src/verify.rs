//! Checking a whole tree, and that every page is used or free exactly once.
//!
//! One thread walks the branches and counts pages. Several then share the leaves, which are the work.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use crate::branch::Branch;
use crate::header::Header;
use crate::key::{Key, KeyRange, Prefix};
use crate::leaf::{Kind, Leaf};
use crate::node::{Link, Page};
use crate::pager::{check_contents, check_identity};
use crate::space::{Ledger, SectorMap, pages_touched};
use crate::store::read_page_map;
use crate::{Error, PageId, Result, Store, Tree};

/// One fault.
#[derive(Clone, Debug)]
pub struct Damage {
    /// Where it shows.
    pub page: PageId,
    /// Which check failed.
    pub reason: &'static str,
    /// The least key that it may affect, if it affects records.
    pub from: Option<(Prefix, Key)>,
    /// The least key above those, if there is one.
    pub to: Option<(Prefix, Key)>,
}

impl Damage {
    pub(crate) fn at(page: PageId, reason: &'static str) -> Self {
        Self {
            page,
            reason,
            from: None,
            to: None,
        }
    }

    /// The keys of one prefix that it may affect.
    pub fn keys_of(&self, prefix: Prefix) -> Option<KeyRange> {
        keys_within(self.from.as_ref()?, self.to.as_ref(), prefix)
    }
}

/// The keys of one prefix that lie between two fences.
pub(crate) fn keys_within(
    from: &(Prefix, Key),
    to: Option<&(Prefix, Key)>,
    prefix: Prefix,
) -> Option<KeyRange> {
    let low = if from.0 == prefix { &from.1[..] } else { &[] };
    let keys = KeyRange::new(low, to.filter(|to| to.0 == prefix).map(|to| &to.1[..]));
    (from.0 <= prefix && to.is_none_or(|to| prefix <= to.0) && !keys.is_empty()).then_some(keys)
}

/// What only the tree's user knows.
pub trait Rules: Sync {
    /// Judges a record that is a marker or an operand, or refers to an extent.
    fn judge(&self, _prefix: Prefix, _key: &[u8], _kind: Kind) -> Verdict {
        Verdict::Sound
    }

    /// Hears that some more pages have been checked.
    fn progress(&self, _pages: u64) {}

    /// An error, on any of the audit's threads, ends the audit.
    fn go_on(&self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Every record is sound, and owns its extent.
impl Rules for () {}

/// What [`Rules`] say about a record.
pub enum Verdict {
    /// It may be there, and owns its extent if it refers to one.
    Sound,
    /// Its extent is another record's by now, or gone.
    Disowned,
    /// Damage elsewhere hides the answer.
    Unknown,
    /// It must not be there.
    Misplaced(&'static str),
}

type Fence<'a> = (Prefix, &'a [u8]);

/// A check of one tree. It goes on after damage, and stops only at an I/O error.
pub struct Audit {
    tree: Tree,
    /// The sectors that the allocator takes to be in the tree, if it knows.
    linked: Option<SectorMap>,
    seen: SectorMap,
    findings: Findings,
}

#[derive(Default)]
struct Findings {
    damage: Vec<Damage>,
    /// The sectors of sound extents, which have yet to be counted.
    extents: Vec<Range<u64>>,
    /// Whether damage has hidden pages from the walk.
    is_incomplete: bool,
}

/// A sound branch whose children are leaves, and the fence above it.
type Twig<'tree> = (Page<'tree>, Option<(Prefix, Key)>);

impl Store {
    /// Starts an audit of the newest tree. No commit or checkpoint may run during this call.
    pub fn audit(&self, tree: &Tree) -> Result<Audit> {
        let mut audit = Audit::new(tree, Some(self.linked_sectors()));
        audit.check_headers(self)?;
        let header = self.durable.lock().header;
        (audit.findings).record(read_page_map(&self.pager, &header), None, None)?;
        Ok(audit)
    }

    pub(crate) fn linked_sectors(&self) -> SectorMap {
        self.space.linked_after(&Ledger::default())
    }
}

impl Audit {
    pub(crate) fn new(tree: &Tree, linked: Option<SectorMap>) -> Self {
        Self {
            tree: tree.clone(),
            linked,
            seen: SectorMap::default(),
            findings: Findings::default(),
        }
    }

    pub(crate) fn check_headers(&mut self, store: &Store) -> Result<()> {
        for copy in 0..2 {
            let header = Header::read(&*store.pager.file, copy).map_err(|error| match error {
                Error::Io(_) | Error::Corrupt { .. } => error,
                _ => Error::corrupt(PageId::HEADERS, "a header has been overwritten"),
            });
            self.findings.record(header, None, None)?;
        }
        Ok(())
    }

    /// Checks every page and extent, even those that have been read before, and gives all the damage.
    pub fn run(mut self, rules: &dyn Rules, most_threads: usize) -> Result<Vec<Damage>> {
        let (tree, mut twigs) = (self.tree.clone(), Vec::new());
        if let Some(root) = &tree.0.child {
            self.check_branches(
                &tree,
                root.link,
                root.node.as_ref().map(Page::Changed),
                (None, None),
                &mut twigs,
            )?;
        }
        for findings in share_twigs(&tree, &twigs, rules, most_threads) {
            let mut findings = findings?;
            self.findings.is_incomplete |= findings.is_incomplete;
            self.findings.damage.append(&mut findings.damage);
            for sectors in findings.extents.drain(..) {
                let counted = self.count(sectors);
                self.findings.record(counted, None, None)?;
            }
        }
        let mut damage = self.findings.damage;
        damage.sort_by(|a, b| a.from.cmp(&b.from));
        if let Some(linked) = self.linked.filter(|_| !self.findings.is_incomplete) {
            let leak = |page| Damage::at(PageId(page), "the page is neither used nor free");
            damage.extend(linked.pages_beyond(&self.seen).map(leak));
        }
        Ok(damage)
    }

    fn count(&mut self, sectors: Range<u64>) -> Result<()> {
        let pages = pages_touched(&sectors);
        // Reading reports the pages that lie outside the file.
        for page in pages.start..pages.end.min(self.tree.0.pager.file_pages()) {
            let own = PageId(page).sectors();
            let part = sectors.start.max(own.start)..sectors.end.min(own.end);
            if self.linked.as_ref().is_some_and(|it| !it.contains(&part)) {
                return Err(Error::corrupt(
                    PageId(page),
                    "the page is both used and free",
                ));
            }
            if !self.seen.insert(&part) {
                return Err(Error::corrupt(PageId(page), "the page is used twice"));
            }
        }
        Ok(())
    }

    fn check_branches<'tree>(
        &mut self,
        tree: &'tree Tree,
        link: Link,
        changed: Option<Page<'tree>>,
        (from, to): (Option<Fence<'_>>, Option<Fence<'_>>),
        twigs: &mut Vec<Twig<'tree>>,
    ) -> Result<()> {
        let counted = match changed {
            Some(_) => Ok(()),
            None => self.count(link.page.sectors()),
        };
        if link.level == 0 {
            return self.findings.record(counted, from, to).map(drop);
        }
        let checked = counted.and_then(|()| read(tree, &link, changed, from, to));
        let Some(page) = (self.findings).record(checked, Some(from.unwrap_or_default()), to)?
        else {
            self.findings.is_incomplete = true;
            return Ok(());
        };
        let branch = Branch::new(page.bytes());
        for index in 0..branch.len() {
            let changed = page.changed_child(index).map(Page::Changed);
            let fences = (fence(&branch, index), fence(&branch, index + 1).or(to));
            self.check_branches(tree, branch.link(index), changed, fences, twigs)?;
        }
        if link.level == 1 {
            twigs.push((page, to.map(own)));
        }
        Ok(())
    }
}

fn share_twigs(
    tree: &Tree,
    twigs: &[Twig<'_>],
    rules: &dyn Rules,
    most_threads: usize,
) -> Vec<Result<Findings>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut findings = Findings::default();
        while let Some(twig) = twigs.get(next.fetch_add(1, Relaxed)) {
            (rules.go_on()).inspect_err(|_| next.store(twigs.len(), Relaxed))?;
            findings.check_twig(tree, twig, rules)?;
        }
        Ok(findings)
    };
    thread::scope(|scope| {
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
        let others: Vec<_> = (1..most_threads.min(twigs.len() / 2))
            .filter_map(spawn)
            .collect();
        let failed = |_| Err(std::io::Error::other("a checking thread failed").into());
        let own = std::iter::once(work());
        own.chain(
            others
                .into_iter()
                .map(|other| other.join().unwrap_or_else(failed)),
        )
        .collect()
    })
}

impl Findings {
    fn record<T>(
        &mut self,
        outcome: Result<T>,
        from: Option<Fence<'_>>,
        to: Option<Fence<'_>>,
    ) -> Result<Option<T>> {
        match outcome {
            Err(Error::Corrupt { page, reason }) => {
                self.damage.push(Damage {
                    page,
                    reason,
                    from: from.map(own),
                    to: to.map(own),
                });
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn check_twig(&mut self, tree: &Tree, (page, end): &Twig<'_>, rules: &dyn Rules) -> Result<()> {
        let (branch, end) = (
            Branch::new(page.bytes()),
            end.as_ref().map(|it| (it.0, &it.1[..])),
        );
        for index in 0..branch.len() {
            let (link, prefix) = (branch.link(index), branch.prefix(index));
            let (from, to) = (fence(&branch, index), fence(&branch, index + 1).or(end));
            let checked = read(
                tree,
                &link,
                page.changed_child(index).map(Page::Changed),
                from,
                to,
            );
            // A leaf holds one prefix, whatever its neighbour's fence says.
            let end_of_prefix = (Prefix(prefix.0.saturating_add(1)), &[][..]);
            let to = to.filter(|to| to.0 == prefix).unwrap_or(end_of_prefix);
            match self.record(checked, from, Some(to))? {
                Some(page) => {
                    self.check_records(tree, &Leaf::new(page.bytes()), (prefix, link.page), rules)?
                }
                None => self.is_incomplete |= link.has_extents,
            }
        }
        rules.progress(branch.len() as u64 + 1);
        Ok(())
    }

    fn check_records(
        &mut self,
        tree: &Tree,
        leaf: &Leaf<'_>,
        (prefix, page): (Prefix, PageId),
        rules: &dyn Rules,
    ) -> Result<()> {
        let (mut records, mut large_value) = (leaf.records(0..0), Vec::new());
        for (index, _) in leaf.odd_kinds() {
            let (key, value) = records.get(index);
            let checked = match (rules.judge(prefix, key, value.kind), value.extent()) {
                (Verdict::Misplaced(reason), _) => Err(Error::corrupt(page, reason)),
                (Verdict::Sound, Some(extent)) => {
                    self.extents.push(extent.sectors());
                    rules.progress(extent.pages_completed());
                    tree.read_extent(&extent, &mut large_value)
                }
                (Verdict::Unknown, Some(_)) => {
                    self.is_incomplete = true;
                    continue;
                }
                _ => continue,
            };
            self.record(
                checked,
                Some((prefix, key)),
                Some((prefix, &KeyRange::after(key))),
            )?;
        }
        Ok(())
    }
}

fn own((prefix, key): Fence<'_>) -> (Prefix, Key) {
    (prefix, Key::from_slice(key))
}

fn fence<'page>(branch: &Branch<'page>, index: usize) -> Option<Fence<'page>> {
    (index < branch.len()).then(|| (branch.prefix(index), branch.fence(index)))
}

/// A page that has passed every check that needs no other page.
fn read<'tree>(
    tree: &'tree Tree,
    link: &Link,
    changed: Option<Page<'tree>>,
    from: Option<Fence<'_>>,
    to: Option<Fence<'_>>,
) -> Result<Page<'tree>> {
    let (id, pager) = (link.page, &tree.0.pager);
    let page = match (
        changed,
        tree.0.view.mapped(id).filter(|_| id.0 < pager.file_pages()),
    ) {
        (Some(page), _) => page,
        (None, Some(bytes)) => check_contents(bytes, id).map(|()| Page::Mapped(bytes))?,
        (None, None) => Page::Cached(pager.read_afresh(id)?),
    };
    if !matches!(page, Page::Changed(_)) {
        check_identity(page.bytes(), link)?;
    }
    let fault = match link.level {
        0 => check_leaf(&Leaf::new(page.bytes()), link, from, to),
        _ => check_branch(&Branch::new(page.bytes()), link, from, to),
    };
    fault
        .map(|()| page)
        .map_err(|reason| Error::corrupt(id, reason))
}

type Fault = std::result::Result<(), &'static str>;

fn require(holds: bool, reason: &'static str) -> Fault {
    if holds { Ok(()) } else { Err(reason) }
}

pub(crate) fn check_leaf(
    leaf: &Leaf<'_>,
    link: &Link,
    from: Option<Fence<'_>>,
    to: Option<Fence<'_>>,
) -> Fault {
    let (prefix, low) = from.unwrap_or_default();
    let within = *low <= *leaf.key(0) && to.is_none_or(|to| (prefix, &*leaf.last_key()) < to);
    require(within, "the leaf's keys lie outside its fences")?;
    require(leaf.is_ordered(), "the leaf's keys are out of order")?;
    require(
        leaf.link().has_extents == link.has_extents,
        "the leaf's parent is wrong about extents",
    )
}

pub(crate) fn check_branch(
    branch: &Branch<'_>,
    link: &Link,
    from: Option<Fence<'_>>,
    to: Option<Fence<'_>>,
) -> Fault {
    let fence = |index| (branch.prefix(index), branch.fence(index));
    let within = from.is_none_or(|from| from == fence(0))
        && to.is_none_or(|to| fence(branch.len() - 1) < to);
    require(within, "the branch's keys lie outside its fences")?;
    let finds = |index| {
        branch
            .find(fence(index).0, fence(index).1, None)
            .is_some_and(|it| it.index == index)
    };
    let ordered = (1..branch.len()).all(|index| fence(index - 1) < fence(index));
    require(
        ordered && (0..branch.len()).all(finds),
        "the branch's keys are out of order",
    )?;
    let has_extents = (0..branch.len()).any(|index| branch.link(index).has_extents);
    require(
        has_extents == link.has_extents,
        "the branch's parent is wrong about extents",
    )
}
