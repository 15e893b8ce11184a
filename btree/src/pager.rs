//! Moves pages between the file and memory, and trusts none that it has not checked.

use std::sync::{Arc, Weak};
// These atomics are caches and hints, not protocol, so the model checker has no need to see them.
use std::sync::atomic::{
    AtomicBool, AtomicU64, Ordering::Acquire, Ordering::Relaxed, Ordering::Release,
};

use bytes::Bytes;
use pbtree_storage::File;
use pbtree_sync::{Mutex, RwLock};

use crate::branch::Branch;
use crate::header::{self, Header};
use crate::leaf::{Leaf, Lessons};
use crate::node::{Link, Node, Page};
use crate::page::{self, LEVEL_AT, PAGE_BYTES, PageId};
use crate::residency::Residency;
use crate::space::PageMap;
use crate::{Error, Features, Result};

/// A map reaches well past the end of the file, so that growth seldom needs a new one.
const LEAST_MAP_BYTES: u64 = 1 << 30;

/// A read that takes a system call or a checksum anyway can afford samples this much more often.
const READS_PER_SLOW_READ: u32 = 16;

/// One map of the file. Each tree keeps the one it started with, so none moves under a reader.
pub(crate) struct View {
    /// Empty if the file is not mapped.
    map: Bytes,
    /// One bit for each page that has passed its checks, or that this process wrote.
    checked: Box<[AtomicU64]>,
}

/// A map for a file of this many pages. It is empty if there can be none, and the file is then read
/// like an unmapped one.
pub(crate) fn map_with_room(file: &dyn File, pages: u64) -> Bytes {
    let file_bytes = PageId(pages).offset();
    // Buffers, threads and the rest of the program need address space too.
    let most_bytes = pbtree_storage::room_for_maps().map_or(u64::MAX, |room| room as u64 / 4);
    let wanted_bytes = file_bytes
        .saturating_mul(4)
        .max(LEAST_MAP_BYTES)
        .min(most_bytes);
    let map = usize::try_from(wanted_bytes)
        .ok()
        .filter(|_| wanted_bytes > file_bytes.saturating_add(file_bytes / 4))
        .and_then(|len| file.map(len).ok().flatten());
    map.map(Bytes::from_owner).unwrap_or_default()
}

impl View {
    fn new(map: Bytes) -> Self {
        let words = (map.len() / PAGE_BYTES).div_ceil(64);
        Self {
            map,
            checked: (0..words).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// A page's bytes, unchecked. Reading them is safe only if the file reaches that far.
    #[inline]
    pub fn mapped(&self, page: PageId) -> Option<&[u8]> {
        self.map
            .get(usize::try_from(page.offset()).ok()?..)?
            .get(..PAGE_BYTES)
    }

    /// A page from [`Self::mapped`], with no lifetime.
    #[inline]
    pub fn share(&self, page: &[u8]) -> Bytes {
        self.map.slice_ref(page)
    }

    #[inline]
    pub fn is_checked(&self, page: PageId) -> bool {
        let word = self.checked.get((page.0 / 64) as usize);
        word.is_some_and(|word| word.load(Relaxed) >> (page.0 % 64) & 1 == 1)
    }

    /// One of the pages around `page` that have passed their checks, if there are several.
    fn checked_neighbour(&self, page: PageId) -> Option<PageId> {
        const SEVERAL: u32 = 3;
        let first = page.0 / 32 * 32;
        let bits = (self.checked.get((page.0 / 64) as usize)?.load(Relaxed) >> (first % 64)) as u32;
        (bits.count_ones() >= SEVERAL).then(|| PageId(first + u64::from(bits.trailing_zeros())))
    }

    fn set_checked(&self, page: PageId, checked: bool) {
        if let Some(word) = self.checked.get((page.0 / 64) as usize) {
            let bit = 1 << (page.0 % 64);
            if checked {
                word.fetch_or(bit, Relaxed)
            } else {
                word.fetch_and(!bit, Relaxed)
            };
        }
    }
}

type CacheSlot = Mutex<Option<(PageId, Arc<Node>)>>;

/// The open file. Any thread may call it.
pub(crate) struct Pager {
    pub file: Arc<dyn File>,
    pub pin: Option<pbtree_storage::Pin>,
    file_pages: AtomicU64,
    /// The length that the file last failed to reach.
    refused_end: AtomicU64,
    /// Shared by writes past the end of the file, which zeros must not overwrite.
    resizing: RwLock<()>,
    may_remap: bool,
    view: Mutex<Arc<View>>,
    all_views: Mutex<Vec<Weak<View>>>,
    /// Pages that no map covers. A page has one slot, which it shares with others.
    cache: Box<[CacheSlot]>,
    /// Linux reports a lost write to one sync only, so syncs take turns and all learn of it.
    syncing: Mutex<()>,
    broken: AtomicBool,
    pub residency: Residency,
    pub written_bytes: AtomicU64,
    /// What the next checkpoint's header names.
    features: AtomicU64,
    /// Here because all that builds leaves has a pager at hand.
    pub lessons: Lessons,
}

impl Pager {
    pub fn new(file: Arc<dyn File>, cache_bytes: usize) -> Result<Self> {
        let map = map_with_room(&*file, file.size()? / PAGE_BYTES as u64);
        Ok(Self {
            may_remap: !map.is_empty(),
            ..Self::with_fixed_map(file, map, cache_bytes)?
        })
    }

    /// Pages beyond `map` are read from the file.
    pub fn with_fixed_map(file: Arc<dyn File>, map: Bytes, cache_bytes: usize) -> Result<Self> {
        let file_pages = file.size()? / PAGE_BYTES as u64;
        let view = Arc::new(View::new(map));
        let slots = if !view.map.is_empty() {
            64
        } else {
            (cache_bytes / PAGE_BYTES).clamp(64, 1 << 20)
        };
        Ok(Self {
            file,
            pin: None,
            file_pages: AtomicU64::new(file_pages),
            refused_end: AtomicU64::new(0),
            resizing: RwLock::default(),
            may_remap: false,
            all_views: Mutex::new(vec![Arc::downgrade(&view)]),
            view: Mutex::new(view),
            cache: (0..slots).map(|_| Mutex::new(None)).collect(),
            syncing: Mutex::new(()),
            broken: AtomicBool::new(false),
            residency: Residency::default(),
            written_bytes: AtomicU64::new(0),
            features: AtomicU64::new(0),
            lessons: Lessons::default(),
        })
    }

    pub fn file_pages(&self) -> u64 {
        self.file_pages.load(Relaxed)
    }

    pub fn check_length(&self, header: &Header) -> Result<()> {
        match self.file_pages() {
            pages if pages >= header.pages.max(1) => Ok(()),
            pages => Err(Error::corrupt(PageId(pages), "the file has been cut short")),
        }
    }

    /// Takes over what `before` has checked and cached of the `unchanged` pages, among the first
    /// `shared_pages` of its file.
    pub fn inherit_checks(&self, before: &Self, shared_pages: u64, unchanged: &PageMap) {
        let (view, old_view) = (self.view(), before.view());
        let words = view.checked.iter().zip(&old_view.checked);
        for ((new, old), unchanged) in words.zip(unchanged.words()) {
            new.store(old.load(Relaxed) & unchanged, Relaxed);
        }
        (shared_pages..shared_pages.next_multiple_of(64))
            .for_each(|page| view.set_checked(PageId(page), false));
        for (page, node) in before.cache.iter().filter_map(|it| it.try_lock()?.take()) {
            if unchanged.contains(page.0) && page.0 < shared_pages {
                *self.cache_slot(page).lock() = Some((page, node));
            }
        }
    }

    pub fn features(&self) -> Features {
        Features(self.features.load(Relaxed))
    }

    /// Whoever then commits passes this on to the checkpoint, through the commit mutex.
    pub fn use_features(&self, features: Features) {
        if !self.features().contains(features) {
            self.features.fetch_or(features.0, Relaxed);
        }
    }

    pub fn view(&self) -> Arc<View> {
        Arc::clone(&self.view.lock())
    }

    /// The page that `link` names. Its first bytes are not touched until `before_touching` returns.
    #[inline]
    pub fn read<'view>(
        &self,
        view: &'view View,
        link: &Link,
        before_touching: impl FnOnce(&[u8]),
    ) -> Result<Page<'view>> {
        let page = match view.mapped(link.page) {
            Some(bytes) if view.is_checked(link.page) => {
                if link.level == 0 {
                    self.ask_again(link.page);
                }
                before_touching(bytes);
                Page::Mapped(bytes)
            }
            _ => self.read_first_time(view, link)?,
        };
        check_identity(page.bytes(), link)?;
        Ok(page)
    }

    /// As [`Self::read`], for one of the few leaves that every lookup reads.
    #[inline]
    pub fn read_hot<'view>(&self, view: &'view View, link: &Link) -> Result<Page<'view>> {
        let Some(bytes) = view
            .mapped(link.page)
            .filter(|_| view.is_checked(link.page))
        else {
            return self.read(view, link, |_| ());
        };
        if Residency::is_sample_due(1) {
            self.residency.sample_hot(&*self.file, link.page);
        }
        if self.residency.is_starved() {
            self.fetch_page(link.page);
        }
        check_identity(bytes, link)?;
        Ok(Page::Mapped(bytes))
    }

    #[inline(never)]
    fn read_first_time<'view>(&self, view: &'view View, link: &Link) -> Result<Page<'view>> {
        self.check_within_file(link.page, 1)?;
        if let Some(bytes) = view.mapped(link.page) {
            self.ask_first_time(view, link.page);
            check_contents(bytes, link.page)?;
            view.set_checked(link.page, !self.broken.load(Relaxed));
            return Ok(Page::Mapped(bytes));
        }
        // A reader waits for no slot. In a forked child, the thread that has it may not exist.
        if let Some(Some((page, node))) = self.cache_slot(link.page).try_lock().as_deref()
            && *page == link.page
        {
            return Ok(Page::Cached(Arc::clone(node)));
        }
        if Residency::is_sample_due(READS_PER_SLOW_READ) {
            self.residency.sample(&*self.file, link.page, false);
        }
        let node = self.read_afresh(link.page)?;
        if let Some(mut slot) = self.cache_slot(link.page).try_lock() {
            *slot = Some((link.page, Arc::clone(&node)));
        }
        Ok(Page::Cached(node))
    }

    /// Before a mapped leaf that has been in memory is touched.
    #[inline]
    fn ask_again(&self, page: PageId) {
        if Residency::is_sample_due(1) {
            self.residency.sample(&*self.file, page, true);
        }
        if self.residency.is_short_of_memory() {
            self.fetch_page(page);
        }
    }

    /// Where readers keep coming, and what they have read stays in memory, the fault is left to
    /// read all around the page.
    fn ask_first_time(&self, view: &View, page: PageId) {
        let neighbour = view.checked_neighbour(page);
        if Residency::is_sample_due(READS_PER_SLOW_READ) {
            neighbour.inspect(|it| self.residency.sample(&*self.file, *it, true));
            self.residency.sample(&*self.file, page, false);
        }
        if neighbour.is_none() || self.residency.is_short_of_memory() {
            self.fetch_page(page);
        }
    }

    /// Asks for one page, so that its fault reads nothing around it.
    fn fetch_page(&self, page: PageId) {
        self.file.fetch(page.offset()..PageId(page.0 + 1).offset());
    }

    /// Has the disk start on some pages.
    pub fn fetch(&self, view: &View, pages: std::ops::Range<u64>) {
        let first = PageId(pages.start);
        if pages.is_empty() {
            return;
        }
        // Readers will find these pages in memory, and must not conclude that all are.
        if Residency::is_sample_due(
            READS_PER_SLOW_READ.saturating_mul((pages.end - pages.start) as u32),
        ) {
            self.residency
                .sample(&*self.file, first, view.is_checked(first));
        }
        self.file.fetch(first.offset()..PageId(pages.end).offset());
    }

    /// Reads and checks a page, whatever is known of it already.
    pub fn read_afresh(&self, page: PageId) -> Result<Arc<Node>> {
        self.check_within_file(page, 1)?;
        let mut bytes = vec![0; PAGE_BYTES];
        self.read_bytes(&mut bytes, page.offset())?;
        check_contents(&bytes, page)?;
        Ok(Node::new(bytes))
    }

    pub fn read_bytes(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.file
            .read_at(buffer, offset)
            .map_err(|error| match error.kind() {
                std::io::ErrorKind::UnexpectedEof => Error::corrupt(
                    PageId(offset / PAGE_BYTES as u64),
                    "the file ends within it",
                ),
                _ => error.into(),
            })
    }

    /// Reading past the end of a map would kill the process.
    pub fn check_within_file(&self, first: PageId, pages: u64) -> Result<()> {
        match first != PageId::HEADERS && first.0.saturating_add(pages) <= self.file_pages() {
            true => Ok(()),
            false => Err(Error::corrupt(first, "the page lies outside the file")),
        }
    }

    fn cache_slot(&self, page: PageId) -> &CacheSlot {
        &self.cache[(page.0 % self.cache.len() as u64) as usize]
    }

    /// Writes whole pages, which are tree pages or else part of an extent.
    pub fn write(&self, first: PageId, bytes: &[u8], are_tree_pages: bool) -> Result<()> {
        self.write_at(first.offset(), bytes, are_tree_pages)
    }

    /// As [`Self::write`], for any sectors of extents.
    pub fn write_at(&self, offset: u64, bytes: &[u8], are_tree_pages: bool) -> Result<()> {
        self.check_unbroken()?;
        let (page_bytes, end_offset) = (PAGE_BYTES as u64, offset + bytes.len() as u64);
        let (first, end) = (PageId(offset / page_bytes), end_offset.div_ceil(page_bytes));
        let growing = (end > self.file_pages.load(Acquire)).then(|| self.resizing.read());
        if growing.is_some() {
            self.file.expect_growth(offset..end_offset);
        }
        self.reach(end_offset / page_bytes, self.file.write_at(bytes, offset))?;
        drop(growing);
        self.written_bytes.fetch_add(bytes.len() as u64, Relaxed);
        let view = self.view_reaching(end);
        for page in (first.0..end).map(PageId) {
            view.set_checked(page, are_tree_pages);
            self.cache_slot(page)
                .lock()
                .take_if(|(cached, _)| *cached == page);
        }
        Ok(())
    }

    /// Makes the file this long, with blocks for all of it.
    pub fn extend(&self, end: u64) -> Result<()> {
        self.check_unbroken()?;
        let _alone = self.resizing.write();
        let bytes = PageId(self.file_pages()).offset()..PageId(end).offset();
        match bytes.is_empty() {
            true => Ok(()),
            false => self.reach(end, self.file.allocate(bytes)),
        }
    }

    /// Notes what has come of a call that needed the file to be this long.
    fn reach(&self, end: u64, outcome: std::io::Result<()>) -> Result<()> {
        match outcome {
            Ok(()) => _ = self.file_pages.fetch_max(end, Release),
            Err(_) => self.refused_end.store(end, Relaxed),
        }
        Ok(outcome?)
    }

    /// How much longer the file would be, had its last failed write succeeded.
    #[inline]
    pub fn refused_pages(&self) -> u64 {
        self.refused_end
            .load(Relaxed)
            .saturating_sub(self.file_pages())
    }

    pub fn forget_refusal(&self) {
        self.refused_end.store(0, Relaxed);
    }

    fn view_reaching(&self, end: u64) -> Arc<View> {
        let mut view = self.view.lock();
        if self.may_remap && !view.map.is_empty() && view.mapped(PageId(end)).is_none() {
            let larger = View::new(map_with_room(&*self.file, end));
            for (new, old) in larger.checked.iter().zip(&view.checked) {
                new.store(old.load(Relaxed), Relaxed);
            }
            *view = Arc::new(larger);
            self.all_views.lock().push(Arc::downgrade(&view));
        }
        Arc::clone(&view)
    }

    pub fn truncate(&self, pages: u64) -> Result<()> {
        self.check_unbroken()?;
        let (_alone, view) = (self.resizing.write(), self.view());
        self.refused_end.store(
            match self.refused_pages() {
                0 => 0,
                refused_pages => pages.min(self.file_pages()) + refused_pages,
            },
            Relaxed,
        );
        for page in pages..self.file_pages.fetch_min(pages, Relaxed) {
            view.set_checked(PageId(page), false);
        }
        if self.file.size()? > PageId(pages).offset() {
            self.file.resize(PageId(pages).offset())?;
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        let _turn = self.syncing.lock();
        self.check_unbroken()?;
        self.file.sync().map_err(|error| self.break_with(error))
    }

    /// Writes and syncs one copy of the header. The other must be on the disk.
    pub fn write_header(&self, header: &Header, copy: usize) -> Result<()> {
        self.check_unbroken()?;
        let write = || self.file.write_at(&header.encode(), header::OFFSETS[copy]);
        write().map_err(|error| self.break_with(error))?;
        // Whoever opens the file next will see this copy, even if the failed sync has dropped it.
        // Written again, it goes out with that opener's first sync.
        self.sync().inspect_err(|_| drop(write()))
    }

    fn break_with(&self, error: std::io::Error) -> Error {
        self.refuse_writes();
        error.into()
    }

    pub fn refuse_writes(&self) {
        self.broken.store(true, Relaxed);
        // The system may have dropped what this process wrote, and show the old bytes at any time.
        for view in self.all_views.lock().iter().filter_map(Weak::upgrade) {
            view.checked.iter().for_each(|word| word.store(0, Relaxed));
        }
    }

    pub fn check_unbroken(&self) -> Result<()> {
        if self.broken.load(Relaxed) {
            Err(Error::Broken)
        } else {
            Ok(())
        }
    }
}

/// Checks a page by itself.
pub(crate) fn check_contents(bytes: &[u8], page: PageId) -> Result<()> {
    if page::checksum(bytes) != page::u32_at(bytes, 0) {
        return Err(Error::corrupt(page, "the page's checksum is wrong"));
    }
    let shape = match page::u8_at(bytes, LEVEL_AT) {
        0 => Leaf::new(bytes).check_shape(),
        _ => Branch::new(bytes).check_shape(),
    };
    shape.map_err(|reason| Error::corrupt(page, reason))
}

/// Checks that a sound page is the one that its parent meant, and not a stale or misplaced one.
#[inline]
pub(crate) fn check_identity(bytes: &[u8], link: &Link) -> Result<()> {
    let as_promised = match link.level {
        0 => Leaf::has_shape_of(bytes, link),
        _ => Branch::new(bytes).records_before(Branch::new(bytes).len()) == link.records,
    };
    let meant = page::u32_at(bytes, 0) == link.checksum;
    match meant && as_promised && page::u8_at(bytes, LEVEL_AT) == link.level {
        true => Ok(()),
        false => Err(Error::corrupt(
            link.page,
            "the page is not the one that its parent names",
        )),
    }
}
