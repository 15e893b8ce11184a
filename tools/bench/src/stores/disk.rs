//! The floor: the records' bytes, written to a plain file and synced.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::{Result, bail};

use super::Store;
use crate::checksum::Checksum;
use crate::input::{Operation, Records, Scan};

pub struct Disk(File);

impl Disk {
    pub fn open(dir: &Path) -> Result<Self> {
        Ok(Self(
            File::options()
                .append(true)
                .create(true)
                .open(dir.join("bytes"))?,
        ))
    }
}

impl Store for Disk {
    fn load(&self, records: &Records) -> Result<()> {
        self.commit(records)
    }

    fn get_each(&self, _: &Records) -> Result<Checksum> {
        bail!("a plain file answers no queries")
    }

    fn scan_each(&self, _: &[Scan]) -> Result<Checksum> {
        bail!("a plain file answers no queries")
    }

    fn commit(&self, records: &Records) -> Result<()> {
        (&self.0).write_all(records.bytes())?;
        Ok(self.0.sync_data()?)
    }

    fn mix(&self, _: &[Operation]) -> Result<Checksum> {
        bail!("a plain file answers no queries")
    }
}
