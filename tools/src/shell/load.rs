//! `load`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use pbtree::Transaction;

use super::FIRST_TABLE;
use crate::compression::Compression;
use crate::database::{DatabaseArgs, TableChoice};
use crate::exit::{Output, Usage};
use crate::lmdb::DumpReader;
use crate::{inert, input, interrupt};

/// Adds the records of a dump, all or none, and creates the database if it is missing
#[derive(clap::Args)]
#[command(after_help = "\
FILE is the text that `pbtree-dump records` and LMDB's `mdb_dump` write. Records go to the tables
that it names, those of LMDB's unnamed database to `main`, or all with --table to that one. The last
value for a key wins. `mdb_dump -a` leaves out the unnamed database.

Examples:
  mdb_dump -a lmdb-directory | pbtree load app.pbt -
  pbtree load app.pbt events.txt --table events")]
#[command(mut_arg("table", |it| it.help("Puts all records into this table")))]
pub(super) struct Load {
    #[command(flatten)]
    database: DatabaseArgs,
    /// The dump, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    table: TableChoice,
    #[command(flatten)]
    compression: Compression,
}

/// The records read for each table.
type Counts = BTreeMap<String, u64>;

impl Load {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let input = BufReader::with_capacity(256 << 10, input::open(&self.file, "loading")?);
        let counts = self.database.write_or_create(|database| {
            let (mut dump, txn) = (DumpReader::new(input), database.begin_exclusive()?);
            let copied = self.copy(&mut dump, &txn);
            interrupt::check()?;
            let counts = copied.with_context(|| match dump.line_number() {
                0 => format!("nothing was loaded from {:?}", self.file),
                line => format!("nothing was loaded from {:?}: line {line}", self.file),
            })?;
            txn.commit()?;
            Ok(counts)
        })?;
        for (name, records) in counts {
            writeln!(
                out,
                "loaded {records} record{} into {}",
                if records == 1 { "" } else { "s" },
                inert::text(name.as_bytes())
            )?;
        }
        Ok(())
    }

    fn copy(&self, dump: &mut DumpReader<impl BufRead>, txn: &Transaction) -> Result<Counts> {
        let (mut counts, mut sources) = (Counts::new(), BTreeMap::new());
        let (mut key, mut value) = (Vec::new(), Vec::new());
        while let Some(section) = dump.next_section()? {
            let name = (self.table.table.as_deref())
                .or(section.name.as_deref())
                .unwrap_or(FIRST_TABLE)
                .to_owned();
            if *sources.entry(name.clone()).or_insert(section.name.clone()) != section.name {
                return Err(self.mixing());
            }
            let table = txn.table_with(&name, &self.compression.options())?;
            let count = counts.entry(name).or_default();
            while dump.next_record(&mut key, &mut value)? {
                interrupt::check()?;
                table.put(&key, &value)?;
                *count += 1;
            }
        }
        ensure!(!counts.is_empty(), "it is empty");
        Ok(counts)
    }

    /// Two tables of the dump would become one, and overwrite each other's keys.
    fn mixing(&self) -> anyhow::Error {
        match self.table.table {
            Some(_) => anyhow!(Usage(
                "the dump has several tables, and --table would mix them; leave it out".into()
            )),
            None => anyhow!(
                "the dump has both an unnamed database and one named {FIRST_TABLE:?}, which would \
                 be mixed; load the unnamed one by itself, with --table"
            ),
        }
    }
}
