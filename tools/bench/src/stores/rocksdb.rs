//! RocksDB, without compression: the values are random bytes.

use std::path::Path;
use std::thread::available_parallelism;

use anyhow::{Context, Result};
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, MemtableFactory, Options, WriteBatch,
    WriteOptions,
};

use super::{EMPTY_QUEUE, LOAD_BATCH_RECORDS, Route, Store};
use crate::checksum::Checksum;
use crate::input::{Operation, Records, SHORT_RANGE_RECORDS, Scan};

pub struct Rocksdb {
    db: DB,
    route: Route,
}

impl Rocksdb {
    pub(super) fn open(dir: &Path, cache_bytes: usize, route: Route) -> Result<Self> {
        let mut blocks = BlockBasedOptions::default();
        blocks.set_block_cache(&Cache::new_lru_cache(cache_bytes)?);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.increase_parallelism(available_parallelism()?.get().try_into()?);
        options.set_compression_type(DBCompressionType::None);
        options.set_bytes_per_sync(1 << 20);
        match route {
            Route::Plain => {
                options.set_level_compaction_dynamic_level_bytes(true);
                blocks.set_bloom_filter(10.0, false);
            }
            // No Bloom filter: it would slow the load, and ranges cannot use it.
            Route::Bulk => {
                options.prepare_for_bulk_load();
                options.set_memtable_factory(MemtableFactory::Vector);
                options.set_allow_concurrent_memtable_write(false);
            }
        }
        options.set_block_based_table_factory(&blocks);
        Ok(Self {
            db: DB::open(&options, dir)?,
            route,
        })
    }

    fn write<'a>(
        &self,
        records: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        options: &WriteOptions,
    ) -> Result<()> {
        let mut batch = WriteBatch::default();
        records.for_each(|(key, value)| batch.put(key, value));
        Ok(self.db.write_opt(batch, options)?)
    }
}

impl Store for Rocksdb {
    fn load(&self, records: &Records) -> Result<()> {
        let mut options = WriteOptions::new();
        options.disable_wal(self.route == Route::Bulk);
        let mut rest = records.iter();
        for _ in 0..records.len().div_ceil(LOAD_BATCH_RECORDS) {
            self.write(rest.by_ref().take(LOAD_BATCH_RECORDS), &options)?;
        }
        match self.route {
            Route::Plain => Ok(self.db.flush_wal(true)?),
            Route::Bulk => Ok(self.db.flush()?),
        }
    }

    fn merge(&self) -> Result<()> {
        self.db.flush()?;
        self.db.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(())
    }

    fn get_each(&self, keys: &Records) -> Result<Checksum> {
        let options = rocksdb::ReadOptions::default();
        let mut checksum = Checksum::default();
        for key in keys.keys() {
            if let Some(value) = self.db.get_pinned_opt(key, &options)? {
                checksum.add(&value);
            }
        }
        Ok(checksum)
    }

    fn scan_each(&self, scans: &[Scan]) -> Result<Checksum> {
        let mut cursor = self.db.raw_iterator();
        let answer = |scan: &Scan| {
            let (low, high, limit) = match scan {
                Scan::Between(low, high) => (&low[..], Some(&high[..]), usize::MAX),
                Scan::Short(low) => (&low[..], None, SHORT_RANGE_RECORDS),
                Scan::Everything => (&[][..], None, usize::MAX),
            };
            let mut checksum = Checksum::default();
            cursor.seek(low);
            for _ in 0..limit {
                let Some(value) = cursor.value() else { break };
                if high.is_some() && cursor.key() >= high {
                    break;
                }
                checksum.add(value);
                cursor.next();
            }
            cursor.status()?;
            Ok(checksum)
        };
        scans.iter().map(answer).sum()
    }

    fn commit(&self, records: &Records) -> Result<()> {
        let mut options = WriteOptions::new();
        options.set_sync(true);
        self.write(records.iter(), &options)
    }

    fn mix(&self, operations: &[Operation]) -> Result<Checksum> {
        let read = rocksdb::ReadOptions::default();
        // By default each write is handed to the operating system, and not synced.
        let write = WriteOptions::new();
        let mut checksum = Checksum::default();
        for operation in operations {
            match operation {
                Operation::Get(key) => {
                    if let Some(value) = self.db.get_pinned_opt(key, &read)? {
                        checksum.add(&value);
                    }
                }
                Operation::Put(key, value) => self.db.put_opt(key, value, &write)?,
                Operation::TakeFirst { from } => {
                    let mut cursor = self.db.raw_iterator();
                    cursor.seek(from);
                    cursor.status()?;
                    let (key, value) = cursor.item().context(EMPTY_QUEUE)?;
                    checksum.add(value);
                    self.db.delete_opt(key, &write)?;
                }
            }
        }
        Ok(checksum)
    }
}
