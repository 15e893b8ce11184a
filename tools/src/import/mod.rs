//! `pbtree import`: CSV, TSV or JSON files into tables, each in one pass, and all in one transaction.
//!
//! ```text
//! decode → delimited (layout, header, split) or json → rows, as typed → the table
//!                         ↓
//!          survey (evidence, lookalikes) → finding → append → the schema
//! ```
//!
//! A guess that changes how a value prints or compares, or that drops a row, needs evidence from
//! the file, and is told to the user. Without evidence the cell stays as typed, and the row stays.

mod append;
mod decode;
mod delimited;
mod evidence;
mod file;
mod finding;
mod gzip;
mod header;
mod json;
mod json_text;
mod layout;
mod lookalikes;
mod options;
mod report;
mod sample;
mod split;
mod survey;
mod totals;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pbtree::{Database, TableOptions, Transaction, TransactionTable};

use self::file::File;
use self::options::Options;
use self::report::{Notes, Report};
use self::survey::Survey;
use self::totals::Totals;
use crate::compression::Compression;
use crate::database::DatabaseArgs;
use crate::exit::{Output, Usage};
use crate::rows::{self, Schema, counted};
use crate::{input, interrupt};

const MAX_COLUMNS: usize = 20_000;

/// Imports CSV, TSV or JSON files, also gzipped, and prints the types that it inferred
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  pbtree import quakes.pbt earthquakes.csv
  pbtree import shop.pbt orders.csv.gz --type zip=text --date-order dmy --missing NA
  pbtree import shop.pbt 2024-*.json --table orders --replace

A second import appends. A failed import leaves nothing. A new table is compressed.")]
pub struct Import {
    #[command(flatten)]
    database: DatabaseArgs,

    /// The files, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// The table; by default the one that has the file's name or its columns, or a new one
    #[arg(long, short, value_name = "NAME")]
    table: Option<String>,

    /// Replaces the table, with its columns, instead of appending to it
    #[arg(long)]
    replace: bool,

    #[command(flatten)]
    compression: Compression,

    #[command(flatten)]
    options: Options,
}

impl Import {
    /// Runs the command.
    pub fn run(self, out: &mut Output) -> Result<()> {
        if self.files.iter().filter(|it| *it == Path::new("-")).count() > 1 {
            bail!(Usage("standard input can be read only once".to_owned()));
        }
        // The start of a pipe may need the database until it has written something.
        let first = self.open(&self.files[0])?;
        let reports =
            (self.database).write_or_create(|database| self.import_all(first, database))?;
        for (index, (report, path)) in reports.iter().zip(&self.files).enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            let source = (reports.len() > 1).then(|| format!("{path:?}: "));
            report.print(&source.unwrap_or_default(), out)?;
        }
        Ok(())
    }

    fn open(&self, path: &Path) -> Result<File> {
        File::open(input::open(path, "importing")?, &self.options).with_context(|| failure(path))
    }

    fn import_all(&self, first: File, database: &Database) -> Result<Vec<Report>> {
        let transaction = database.begin_exclusive()?;
        let old_tables = transaction.table_names()?;
        let (mut first, mut reports) = (Some(first), Vec::<Report>::new());
        for path in &self.files {
            let file = first.take().map_or_else(|| self.open(path), Ok)?;
            let filled: Vec<_> = reports.iter().map(|it| it.table.clone()).collect();
            let import = || {
                let (name, is_doubtful) = match &self.table {
                    Some(name) => (name.clone(), false),
                    None => table_for(path, file.names(), &old_tables, &filled, &transaction)?,
                };
                let replaces = self.replace && !filled.contains(&name);
                ensure!(
                    !(replaces && is_doubtful),
                    "table {name:?} has another name than the file, and only some of its columns; \
                     say which table to replace or create, with --table"
                );
                self.import(file, name, replaces, &transaction)
            };
            let report = import().with_context(|| failure(path))?;
            reports.push(report);
        }
        interrupt::check()?;
        transaction.commit()?;
        Ok(reports)
    }

    fn import(
        &self,
        mut file: File,
        name: String,
        replaces: bool,
        transaction: &Transaction,
    ) -> Result<Report> {
        let (table, mut notes) = (transaction.table(&name)?, Notes::default());
        let mut schema = Schema::load(&table)?;
        ensure!(
            schema.is_some() || table.scan(..)?.next()?.is_none(),
            "table {name:?} holds records that were not imported; name another with --table"
        );
        if let Some(old) = schema.take_if(|_| replaces) {
            transaction.drop_table(&name)?;
            notes.note(format!(
                "replaced table {name:?}, which had {}",
                counted(old.rows, "row")
            ));
        }
        let options = match schema {
            Some(_) => self.compression.options(),
            None => self
                .compression
                .overruling(TableOptions::new().compress(true)),
        };
        let table = transaction.table_with(&name, &options)?;
        let mut schema = schema.unwrap_or_default();

        let mut survey = Survey::new(file.names(), file.delimiter(), &schema, &self.options)?;
        let added_rows = store_rows(&mut file, &mut survey, &table, schema.rows, &mut notes)?;
        if let (0, Some(skipped)) = (added_rows, file.skipped_rows()) {
            bail!("every row would be skipped: {skipped}");
        }
        let mut findings = survey.finish()?;
        ensure!(
            !findings.is_empty(),
            "the file has no columns; check the export that made it"
        );
        file.tell(&mut notes);
        let rows = append::Rows {
            count: added_rows,
            missing: &survey.missing,
            has_marks: file.has_marks(),
        };
        notes.warn(append::append(&mut schema, &mut findings, rows)?);
        schema.store(&table)?;
        Ok(Report {
            table: name,
            format: file.describe(),
            added_rows,
            total_rows: schema.rows,
            findings,
            notes,
        })
    }
}

/// February's file joins January's table, and an unrelated file gets a table of its own. Also returns
/// whether the table has neither the file's name nor exactly its columns.
fn table_for(
    path: &Path,
    columns: &[String],
    old_tables: &[String],
    filled_tables: &[String],
    transaction: &Transaction,
) -> Result<(String, bool)> {
    let own_name = name_after(path);
    if old_tables.contains(&own_name) {
        return Ok((own_name, false));
    }
    let only_table = old_tables.first().filter(|_| old_tables.len() == 1);
    for name in filled_tables.iter().chain(only_table) {
        let Some(schema) = Schema::load(&*transaction.table(name)?)? else {
            continue;
        };
        let named = columns
            .iter()
            .map(String::as_str)
            .filter(|it| !it.is_empty());
        let matches = append::match_columns(&schema, named);
        let shared = matches.iter().flatten().count();
        let most = matches.len().max(schema.columns.len());
        if shared * 2 > most {
            return Ok((name.clone(), shared < most));
        }
    }
    Ok((own_name, false))
}

/// Stores a file's rows after the table's `old_rows`, and returns their number.
fn store_rows(
    file: &mut File,
    survey: &mut Survey,
    table: &TransactionTable,
    old_rows: u64,
    notes: &mut Notes,
) -> Result<u64> {
    let mut last = old_rows;
    file.read(survey, |row| {
        last = last.saturating_add(1);
        Ok(table.put(rows::key(last), row)?)
    })?;
    // Adding up every column on the way would slow all files for the few that end in totals.
    if let Some((line, row)) = file.take_possible_totals() {
        let mut totals = Totals::new(&row);
        let mut above =
            table.scan(rows::key(old_rows.saturating_add(1))..rows::key(last.saturating_add(1)))?;
        while let Some((_, row)) = above.next()? {
            interrupt::check()?;
            totals.add_row_above(row);
        }
        drop(above);
        if let Some(evidence) = totals.evidence() {
            notes.note(format!(
                "skipped line {line}, which {evidence}; --keep-rows keeps it"
            ));
        } else {
            survey.add_row(&row, rows::cells(&row).count(), line)?;
            last = last.saturating_add(1);
            table.put(rows::key(last), row)?;
            notes.note(format!(
                "kept line {line}: it is called a total, but is not the sum of the rows above"
            ));
        }
    }
    Ok(last - old_rows)
}

fn failure(path: &Path) -> String {
    format!("cannot import {path:?}")
}

fn name_after(file: &Path) -> String {
    let is_packed = file
        .extension()
        .is_some_and(|it| it.eq_ignore_ascii_case("gz"));
    let unpacked = if is_packed {
        file.with_extension("")
    } else {
        file.to_owned()
    };
    match unpacked.file_stem() {
        Some(stem) if stem != "-" && !file.starts_with("/dev") => {
            stem.to_string_lossy().into_owned()
        }
        _ => crate::shell::FIRST_TABLE.to_owned(),
    }
}
