//! `optimize`, `compact` and `backup`.

use std::io::Write;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use indicatif::HumanBytes;
use pbtree::Table;

use crate::compression::Compression;
use crate::database::{DatabaseArgs, TableChoice};
use crate::exit::Output;
use crate::{new_file, progress};

/// Merges all that queries have left unmerged, in every table or in one
#[derive(clap::Args)]
#[command(
    after_help = "With --compress or --no-compress it also compacts the file.\n\nExample:\n  pbtree optimize app.pbt --table events"
)]
#[command(mut_arg("table", |it| it.help("Only this table; by default all")))]
pub(super) struct Optimize {
    #[command(flatten)]
    database: DatabaseArgs,
    #[command(flatten)]
    table: TableChoice,
    #[command(flatten)]
    compression: Compression,
}

impl Optimize {
    pub fn run(self) -> Result<()> {
        self.database.write(|database| {
            let names = self.table.chosen_or_all(database.table_names()?)?;
            let options = self.compression.options();
            for name in &names {
                optimize(&database.table_with(name, &options)?)?;
            }
            // Merging leaves the pages that were merged before as they are.
            if self.compression.is_switched() {
                let _spinner = progress::spinner("compacting");
                database.compact()?;
            }
            Ok(())
        })
    }
}

fn optimize(table: &Table) -> Result<()> {
    const REFRESH: Duration = Duration::from_millis(100);
    let unmerged = || table.stats().map(|it| it.run_records + it.delta_records);
    let total = unmerged()?;
    let bar = progress::steps("merging", total);
    let (working, finished) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            while finished.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                bar.set_position(total.saturating_sub(unmerged().unwrap_or(total)));
            }
        });
        let _working = working;
        Ok(table.optimize()?)
    })
}

/// Gives free space back to the file system
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pbtree optimize app.pbt && pbtree compact app.pbt")]
pub(super) struct Compact {
    #[command(flatten)]
    database: DatabaseArgs,
}

impl Compact {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let size = || fs::metadata(&self.database.path).map(|it| HumanBytes(it.len()));
        let before = size();
        self.database.write(|database| {
            let _spinner = progress::spinner("compacting");
            Ok(database.compact()?)
        })?;
        Ok(writeln!(
            out,
            "the file went from {} to {}",
            before?,
            size()?
        )?)
    }
}

/// Copies the database, fully merged, to a new file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pbtree backup app.pbt monday.pbt")]
pub(super) struct Backup {
    #[command(flatten)]
    database: DatabaseArgs,
    /// The copy, which must not exist yet
    target: PathBuf,
}

impl Backup {
    pub fn run(self) -> Result<()> {
        let database = self.database.open_read_only()?;
        let _spinner = progress::spinner("copying");
        new_file::create(&self.target, |draft| Ok(database.backup(draft)?))
    }
}
