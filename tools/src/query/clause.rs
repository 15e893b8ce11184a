//! Taking the text of a `--where` apart.
//!
//! Names and values need no quotes, and may hold any sign or word. So the table's columns decide:
//! a sign is an operator only after a column's name, and `and` joins only before another clause.
//!
//! ```text
//! title = Tom and Jerry and year > 1950
//! └───────────────────┘     └─────────┘
//! ```

use anyhow::{Result, bail};

use super::warnings::Warnings;
use crate::exit::Usage;
use crate::rows::{Schema, quoted};

/// Longer signs come before their beginnings.
const OPERATORS: [(&str, Operator); 8] = [
    ("<=", Operator::AtMost),
    (">=", Operator::AtLeast),
    ("!=", Operator::Not),
    ("<>", Operator::Not),
    ("==", Operator::Is),
    ("=", Operator::Is),
    ("<", Operator::Below),
    (">", Operator::Above),
];
const QUOTES: [char; 3] = ['"', '\'', '`'];

#[derive(Clone, Copy, PartialEq)]
pub enum Operator {
    Is,
    Not,
    Below,
    AtMost,
    Above,
    AtLeast,
}

/// One test of one column.
pub struct Clause<'a> {
    pub column: usize,
    pub test: Test<'a>,
}

#[derive(Clone, Copy)]
pub enum Test<'a> {
    /// With a value as typed, in its quotes if it has any.
    Compare(Operator, &'a str),
    IsNull,
    IsNotNull,
}

/// The clauses that `and` joins.
pub fn split<'a>(
    mut text: &'a str,
    schema: &Schema,
    warnings: &Warnings,
) -> Result<Vec<Clause<'a>>> {
    let mut clauses = Vec::new();
    loop {
        let (column, test, rest) = head(text, schema).or_else(|error| {
            // An `or` is the likelier cause of `(a = 1 or b = 2)` than a column called `(a`.
            joints(text).try_for_each(|it| it.joins(schema).map(drop))?;
            Err(error)
        })?;
        let (value, next) = match test {
            Test::Compare(..) => end_of_value(rest, schema, warnings)?,
            Test::IsNull | Test::IsNotNull => match joints(rest).next() {
                Some(joint) => ("", Some(joint.refusing_or()?)),
                None => ("", None),
            },
        };
        let test = match test {
            Test::Compare(operator, _) => Test::Compare(operator, value.trim()),
            other => other,
        };
        clauses.push(Clause { column, test });
        match next {
            Some(rest) => text = rest,
            None => return Ok(clauses),
        }
    }
}

/// The column and test that the text starts with, and what follows. Of several operators that
/// follow a column's name, the last counts.
fn head<'a>(text: &'a str, schema: &Schema) -> Result<(usize, Test<'a>, &'a str)> {
    let (mut found, mut end) = (None, 0);
    for (at, _) in text.char_indices() {
        let Some((test, rest)) = leading_test(&text[at..]).filter(|_| at >= end) else {
            continue;
        };
        end = text.len() - rest.len();
        let column = column_named(text[..at].trim(), schema);
        if column.is_ok() || found.is_none() {
            found = Some(column.map(|column| (column, test, rest)));
        }
    }
    found.unwrap_or_else(|| {
        bail!(Usage(format!(
            "{} has no comparison; write a column, one of = != < <= > >=, and a value, all in \
             quotes: --where 'mag >= 4.5'",
            quoted(text)
        )))
    })
}

/// The column that has a name, with or without quotes around it.
pub fn column_named(name: &str, schema: &Schema) -> Result<usize> {
    (schema.column(name)).or_else(|_| schema.column(unquoted(name)))
}

fn leading_test(text: &str) -> Option<(Test<'_>, &str)> {
    if let Some((sign, operator)) = OPERATORS.iter().find(|it| text.starts_with(it.0)) {
        return Some((Test::Compare(*operator, ""), &text[sign.len()..]));
    }
    let rest = after_word(text, "is")?;
    let (test, rest) =
        after_word(rest, "not").map_or((Test::IsNull, rest), |it| (Test::IsNotNull, it));
    let rest = after_word(rest, "null")?;
    (rest.trim().is_empty() || leading_joint(rest).is_some()).then_some((test, rest))
}

/// What follows spaces and a whole word, in any case.
fn after_word<'a>(text: &'a str, word: &str) -> Option<&'a str> {
    let (found, rest) = text
        .strip_prefix(char::is_whitespace)?
        .trim_start()
        .split_at_checked(word.len())?;
    let is_whole = rest.chars().next().is_none_or(char::is_whitespace);
    (found.eq_ignore_ascii_case(word) && is_whole).then_some(rest)
}

/// An `and` or an `or`, which may yet be part of a value.
struct Joint<'a> {
    before: &'a str,
    is_or: bool,
    after: &'a str,
}

fn leading_joint(text: &str) -> Option<(bool, &str)> {
    (after_word(text, "and").map(|it| (false, it)))
        .or_else(|| Some((true, after_word(text, "or")?)))
}

fn joints(text: &str) -> impl Iterator<Item = Joint<'_>> {
    text.char_indices().filter_map(|(at, _)| {
        let (is_or, after) = leading_joint(&text[at..])?;
        Some(Joint {
            before: &text[..at],
            is_or,
            after,
        })
    })
}

impl<'a> Joint<'a> {
    /// Whether a clause follows it.
    fn joins(&self, schema: &Schema) -> Result<bool> {
        let after = if self.is_or {
            self.after.trim_start().trim_start_matches('(')
        } else {
            self.after
        };
        match head(after, schema).or_else(|_| head(self.after, schema)) {
            Ok(_) => self.refusing_or().map(|_| true),
            Err(_) => Ok(false),
        }
    }

    fn refusing_or(&self) -> Result<&'a str> {
        if self.is_or {
            bail!(Usage(
                "conditions cannot be joined by \"or\", only by \"and\"; run a query for each, or \
                 put the value in quotes if \"or\" is part of it"
                    .to_owned()
            ));
        }
        Ok(self.after)
    }
}

/// The value that the text starts with, and the clauses after it.
fn end_of_value<'a>(
    text: &'a str,
    schema: &Schema,
    warnings: &Warnings,
) -> Result<(&'a str, Option<&'a str>)> {
    let quote = text
        .trim_start()
        .chars()
        .next()
        .filter(|it| QUOTES.contains(it));
    let is_closed_later = |joint: &Joint<'_>| quote.is_some_and(|it| joint.after.contains(it));
    for joint in joints(text) {
        let value = joint.before.trim();
        if value.is_empty() || (unquoted(value) == value && is_closed_later(&joint)) {
            continue;
        }
        if joint.joins(schema)? {
            return Ok((value, Some(joint.after)));
        }
        if unquoted(text.trim()) == text.trim()
            && let Some(word) = sql_operator(joint.after, schema)
        {
            warnings.add(format!(
                "{} was read as part of a value, because \"{word}\" is no comparison here; use = != \
                 < <= > >=, or is null",
                quoted(text[joint.before.len()..].trim())
            ));
        }
        let has_test = |text: &str| {
            text.char_indices()
                .any(|it| leading_test(&text[it.0..]).is_some())
        };
        if let (true, Err(cause)) = (has_test(joint.after), head(joint.after, schema))
            && unquoted(text.trim()) == text.trim()
            && joints(joint.after)
                .next()
                .is_none_or(|it| has_test(it.before))
        {
            warnings.add(format!(
                "{} was read as part of a value, because {cause}",
                quoted(text[joint.before.len()..].trim())
            ));
        }
    }
    warn_of_joining_sign(text.trim(), schema, warnings);
    Ok((text, None))
}

/// The operator, if the text starts with a column's name and one that only SQL has.
fn sql_operator(text: &str, schema: &Schema) -> Option<&'static str> {
    const WORDS: [&str; 7] = ["between", "in", "like", "ilike", "glob", "not", "is"];
    text.match_indices(char::is_whitespace).find_map(|(at, _)| {
        let next = text[at..].trim_start().split([' ', '(']).next()?;
        let word = WORDS.into_iter().find(|it| it.eq_ignore_ascii_case(next))?;
        column_named(text[..at].trim(), schema).ok().map(|_| word)
    })
}

/// Other languages join conditions with signs, which are part of a value here.
fn warn_of_joining_sign(value: &str, schema: &Schema, warnings: &Warnings) {
    let mut rests = (value.match_indices(['&', '|', ',', ';'])).map(|it| &value[it.0 + 1..]);
    if let Some(clause) = rests.find(|it| head(it, schema).is_ok())
        && unquoted(value) == value
    {
        warnings.add(format!(
            "{} was read as part of a value; only \"and\" joins conditions",
            quoted(clause.trim())
        ));
    }
}

pub fn unquoted(text: &str) -> &str {
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    QUOTES.into_iter().find_map(inside).unwrap_or(text)
}

/// The items of a list of columns. A name may hold commas itself, so each item is the longest
/// stretch that `read` accepts.
pub fn listed<T>(
    mut list: &str,
    schema: &Schema,
    read: impl Fn(&str) -> Result<T>,
) -> Result<Vec<T>> {
    let mut items = Vec::new();
    loop {
        let mut ends = list.match_indices(',').map(|it| it.0).chain([list.len()]);
        let first_end = ends.next().unwrap_or(list.len());
        let has_commas = || schema.names().any(|name| name.contains(','));
        let is_item = |&end: &usize| has_commas() && read(list[..end].trim()).is_ok();
        let end = ends.rfind(is_item).unwrap_or(first_end);
        items.push(read(list[..end].trim())?);
        match list.get(end + 1..) {
            Some(rest) => list = rest,
            None => return Ok(items),
        }
    }
}
