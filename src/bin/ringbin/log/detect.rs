//! Works out from its first lines how a text log is laid out, or says why that is unclear.

use std::cmp::Reverse;

use anyhow::{Context, Result, bail, ensure};

use super::cell;
use super::columns::Columns;
use super::fields::Fields;
use super::formats::text::Text;
use super::formats::{blocks, json, keys, monitor, table, twitter, w3c};
use super::lines::{Line, Lines, at};
use super::names::Names;
use super::options::{Column, Format, Options, Role};
use super::recorder::Recorder;
use super::servers::SERVERS;
use super::shape::Shape;

/// A title above a lone `key` is told from keys only by its looks, so it must be short.
const MAX_PROSE_LINES: usize = 5;

/// How many of a line's words are looked at for a column of numbers.
const MOST_WORDS: usize = 64;

const DELIMITERS: &[u8] = b",\t;|";

pub enum Layout {
    Keys,
    Table(Shape, Box<Columns>),
    Twitter(Shape),
    Text(Text),
    W3c,
    Json,
    Monitor,
    Blocks,
}

impl Layout {
    pub fn format(&self) -> Format {
        match self {
            Self::Keys => Format::Keys,
            Self::Table(..) => Format::Csv,
            Self::Twitter(_) => Format::Twitter,
            Self::Text(text) => text.server.map_or(Format::Pattern, Format::Server),
            Self::W3c => Format::W3c,
            Self::Json => Format::Json,
            Self::Monitor => Format::Monitor,
            Self::Blocks => Format::Blocks,
        }
    }
}

/// One line of the sample, split at one delimiter.
struct Split {
    /// Its place in the sample, which is also the number of lines above it.
    index: usize,
    delimiter: u8,
    fields: Fields,
}

/// Finds the layout, unless the file is empty, and leaves `lines` at the first request.
pub fn layout(lines: &mut Lines<'_>, recorder: &mut Recorder<'_>) -> Result<Option<Layout>> {
    let options = recorder.options;
    let sample = Sample {
        lines: lines.look_ahead()?,
        options,
    };
    if sample.lines.is_empty() {
        return Ok(None);
    }
    if let Some(layout) = sample.by_whole_lines()? {
        return Ok(Some(layout));
    }
    let (layout, titles) = sample.layout()?;
    if let [first, ..] = &sample.lines[..titles] {
        recorder.note(format!(
            "skipped the title above line {}, which starts {}",
            sample.lines[titles].number,
            cell::quote(&first.text)
        ));
    }
    let has_header = match &layout {
        Layout::Table(shape, _) => shape.header.is_some(),
        Layout::Keys => {
            if let Some(doubt) = sample.doubt_about_keys()? {
                recorder.note(doubt);
            }
            false
        }
        _ => false,
    };
    lines.skip(titles + usize::from(has_header));
    Ok(Some(layout))
}

struct Sample<'a> {
    lines: &'a [Line],
    options: &'a Options,
}

impl Sample<'_> {
    /// The layouts that need no header, and no choice of a delimiter.
    fn by_whole_lines(&self) -> Result<Option<Layout>> {
        let (first, options) = (&self.lines[0], self.options);
        let lines = self
            .whole_lines()
            .filter(|line| !monitor::is_greeting(line));
        let lines: Vec<_> = lines.collect();
        let most = |matches: &dyn Fn(&Line) -> bool| {
            let count = lines.iter().filter(|line| matches(line)).count();
            count > 0 && count >= lines.len().div_ceil(2)
        };
        if let Some(pattern) = &options.pattern {
            return Ok(Some(Layout::Text(Text::of_pattern(pattern, options)?)));
        }
        Ok(Some(match options.format {
            Some(Format::Keys) => Layout::Keys,
            Some(Format::Server(server)) => Layout::Text(Text::of_server(server, options)?),
            Some(Format::W3c) => Layout::W3c,
            Some(Format::Json) => Layout::Json,
            Some(Format::Monitor) => Layout::Monitor,
            Some(Format::Blocks) => Layout::Blocks,
            Some(_) => return Ok(None),
            None if options.delimiter.is_some() => return Ok(None),
            None if matches!(
                first.text.trim_ascii(),
                b"{" | b"[" | [b'[', b'{', b'"', ..]
            ) =>
            {
                bail!(
                    "line {}: this is one JSON document; write an object a line, as jq -c '.[]' does, \
                 or pass --format keys if each whole line is a key",
                    first.number
                )
            }
            None if most(&json::matches) => Layout::Json,
            None if self.lines.iter().any(|line| w3c::header(line).is_some()) => Layout::W3c,
            None if options.names_columns() => return Ok(None),
            None if most(&monitor::matches) => Layout::Monitor,
            None if !lines.is_empty() && blocks::matches(&lines) => Layout::Blocks,
            None => {
                // With the times, even if they are to be ignored, since they tell formats apart.
                for server in &SERVERS {
                    let text = Text::of_server(server, &Options::default())?;
                    if most(&|line| text.matches(line)) {
                        return Ok(Some(Layout::Text(Text::of_server(server, options)?)));
                    }
                }
                return Ok(None);
            }
        }))
    }

    /// Without a last line that may have been cut short, unless it is the only one.
    fn whole_lines(&self) -> impl Iterator<Item = &Line> + Clone {
        let is_only = self.lines.len() <= 2
            && self
                .lines
                .iter()
                .all(|it| !it.is_ended || monitor::is_greeting(it));
        self.lines
            .iter()
            .filter(move |line| line.is_ended || is_only)
    }

    /// The format that was named, or that naming a column implies.
    fn format(&self) -> Option<Format> {
        (self.options.format).or(self.options.names_columns().then_some(Format::Csv))
    }

    /// The layout, and how many lines of title come before it.
    fn layout(&self) -> Result<(Layout, usize)> {
        let format = self.format();
        if let Some(Column::Number(_)) = self.options.column(Role::Key) {
            return Ok((self.numbered_table()?, 0));
        }
        if let Some(found) = (format != Some(Format::Csv))
            .then(|| self.twitter())
            .flatten()
        {
            return Ok(found);
        }
        let has_sizes = |it: Split| Names::of(&it.fields).has_usual(Role::KeySize);
        if format == Some(Format::Twitter) && !self.header()?.is_some_and(has_sizes) {
            // Reading the first row says what is wrong with it.
            let shape = Shape::with_width(twitter::WIDTH, self.options.delimiter.unwrap_or(b','));
            return Ok((Layout::Twitter(shape), 0));
        }
        if let Some(header) = self.header()? {
            let titles = header.index;
            return Ok((self.named_table(header)?, titles));
        }
        let delimited = self.delimiters().iter().find_map(|&d| self.mostly_holds(d));
        if delimited.is_none() && format.is_none() {
            return Ok((Layout::Keys, 0));
        }
        let line = delimited.unwrap_or(&self.lines[0]);
        let key = self
            .options
            .column(Role::Key)
            .map_or("\"key\"".into(), Column::to_string);
        bail!(
            "line {}: no column is named {key} in {}; give the key's name with --key-column, or its \
             number if there is no header, or describe the lines with --pattern, or pass \
             --format keys if each whole line is a key",
            line.number,
            cell::quote(&line.text)
        )
    }

    /// Any line can be a key, but some look more like a header or a row of columns.
    fn doubt_about_keys(&self) -> Result<Option<String>> {
        let logged: Vec<_> = self
            .lines
            .iter()
            .filter(|it| keys::looks_like_a_log(it))
            .collect();
        // A log may be mostly stack traces, and a list of keys may have a date in its title.
        if logged.len() > self.lines.len() / 4 {
            bail!(
                "line {}: {} looks like a line of a log, in no format that is known; describe it \
                 with --pattern, or pass --delimiter space and --key-column, or --format keys if \
                 each whole line is a key",
                logged[0].number,
                cell::quote(&logged[0].text)
            );
        }
        let Some(line) = self.mostly_holds(b' ') else {
            return Ok(self.doubt_about_header());
        };
        // The first line may be a header.
        let rows = self
            .whole_lines()
            .skip(usize::from(self.whole_lines().count() > 1));
        let is_numeric = |column| {
            let word = |row: &Line| cell::decimal(&cell::text(cell::words(&row.text).nth(column)?));
            rows.clone().all(|row| word(row).is_some())
        };
        ensure!(
            !(0..cell::words(&line.text).take(MOST_WORDS).count()).any(is_numeric),
            "line {}: {} could be columns or one key; pass --delimiter space and --key-column, or \
             --pattern, or --format keys, or --format arc for blocks and counts",
            line.number,
            cell::quote(&line.text)
        );
        let doubt = "took each whole line as a key; if spaces separate columns, \
            pass --delimiter space and --key-column";
        Ok(Some(doubt.into()))
    }

    fn doubt_about_header(&self) -> Option<String> {
        let has_digit = |line: &Line| line.text.iter().any(u8::is_ascii_digit);
        let (first, rest) = self.lines.split_first()?;
        (!has_digit(first) && !rest.is_empty() && rest.iter().all(has_digit)).then(|| {
            format!(
                "took {} on line {} as a key; if it is a header, name it with --key-column",
                cell::quote(&first.text),
                first.number
            )
        })
    }

    fn delimiters(&self) -> &[u8] {
        self.options
            .delimiter
            .as_ref()
            .map_or(DELIMITERS, std::slice::from_ref)
    }

    fn splits(&self) -> impl Iterator<Item = Split> {
        self.lines.iter().enumerate().flat_map(|(index, line)| {
            self.delimiters().iter().filter_map(move |&delimiter| {
                let fields = Fields::of(&line.text, delimiter)?;
                Some(Split {
                    index,
                    delimiter,
                    fields,
                })
            })
        })
    }

    /// The first line that `delimiter` divides, if it divides most of them.
    fn mostly_holds(&self, delimiter: u8) -> Option<&Line> {
        let mut divided = self.lines.iter().filter(|line| {
            let text = line.text.trim_ascii();
            text.contains(&delimiter) && keys::unquote(text).is_none()
        });
        let first = divided.next()?;
        (1 + divided.count() > self.lines.len() / 2).then_some(first)
    }

    /// The split that `rank` puts highest among `splits`, unless another delimiter does as well.
    fn best<R: Ord>(
        &self,
        splits: impl Iterator<Item = Split>,
        rank: impl Fn(&Split) -> R,
    ) -> Result<Option<Split>> {
        let mut splits: Vec<_> = splits.collect();
        splits.sort_by_cached_key(|split| Reverse(rank(split)));
        if let [a, b, ..] = &splits[..] {
            ensure!(
                a.fields.len() == 1 || rank(a) != rank(b),
                "line {}: either {:?} or {:?} could separate the columns; pass --delimiter",
                self.lines[a.index].number,
                char::from(a.delimiter),
                char::from(b.delimiter)
            );
        }
        Ok(splits.into_iter().next())
    }

    fn twitter(&self) -> Option<(Layout, usize)> {
        let first =
            (self.splits()).find(|split| twitter::matches(&split.fields, split.delimiter))?;
        // Under a header, it is a table like any other.
        if self
            .header()
            .is_ok_and(|it| it.is_some_and(|header| header.index < first.index))
        {
            return None;
        }
        // A line with more than a label and a value is no title, but a row to be read or refused.
        let is_title = |line: &&Line| {
            let fields = Fields::of(&line.text, first.delimiter);
            fields.is_some_and(|row| row.filled_len() <= 2 && cell::whole(row.get(0), "").is_err())
        };
        let titles = self.lines[..first.index]
            .iter()
            .take_while(is_title)
            .count();
        Some((
            Layout::Twitter(Shape::with_width(twitter::WIDTH, first.delimiter)),
            titles,
        ))
    }

    /// The first line that names the key, or the parts of a web request. One that names the size
    /// as well beats it, since a title may hold the word too.
    fn header(&self) -> Result<Option<Split>> {
        let has = |split: &Split, role| Names::of(&split.fields).has(role, self.options);
        let is_of_web = |split: &Split| {
            self.options.column(Role::Key).is_none()
                && has(split, Role::Status)
                && (has(split, Role::Target) || has(split, Role::Request))
        };
        let headers = (self.splits()).filter(|split| has(split, Role::Key) || is_of_web(split));
        self.best(headers, |split| {
            let has_size = has(split, Role::Size) || has(split, Role::ValueSize);
            (has_size, Reverse(split.index), split.fields.len())
        })
    }

    fn named_table(&self, header: Split) -> Result<Layout> {
        let (above, line) = (&self.lines[..header.index], &self.lines[header.index]);
        let columns =
            Columns::find(&Names::of(&header.fields), self.options).with_context(|| {
                format!(
                    "{}, the header {}",
                    at(line.number),
                    cell::quote(&line.text)
                )
            })?;
        ensure!(
            header.fields.len() > 1 || self.format().is_some() || is_prose(above, line),
            "line {}: {} could be a header below a title, or a key among keys; \
             pass --format csv or --format keys",
            line.number,
            cell::quote(&line.text)
        );
        let shape = Shape::with_header(header.fields, header.delimiter);
        let is_request = |line: &&Line| {
            !line.text.starts_with(b"#")
                && Fields::of(&line.text, shape.delimiter).is_some_and(|row| {
                    shape.check(&row).is_ok() && table::could_read(&columns, &row)
                })
        };
        if let Some(request) = above.iter().find(is_request) {
            bail!(
                "line {}: this looks like a request, but the header is below it on line {}; \
                 move the header up, or start a title with #",
                request.number,
                line.number
            );
        }
        Ok(Layout::Table(shape, columns.into()))
    }

    fn numbered_table(&self) -> Result<Layout> {
        let place = || at(self.lines[0].number);
        let first = self
            .best(
                self.splits().take_while(|split| split.index == 0),
                |split| split.fields.len(),
            )?
            .with_context(|| {
                format!(
                    "{}: its quotes do not pair up; close or remove them",
                    place()
                )
            })?;
        ensure!(
            !Names::of(&first.fields).has_usual(Role::Key),
            "{}: this is a header, so give --key-column a name; a number is for logs without one",
            place()
        );
        let width = first.fields.len();
        let columns = Columns::find(&Names::blank(width), self.options).with_context(place)?;
        Ok(Layout::Table(
            Shape::with_width(width, first.delimiter),
            columns.into(),
        ))
    }
}

/// Whether the lines `above` a header read as a title: a few, set apart or made of words.
fn is_prose(above: &[Line], header: &Line) -> bool {
    // A spreadsheet with one column writes an empty row as a pair of quotes.
    let is_gap = |last: &Line| last.number + 1 < header.number || last.text == b"\"\"";
    let is_wordy = |line: &Line| {
        let text = line.text.trim_ascii();
        text.starts_with(b"#") || text.starts_with(b"sep=") || text.contains(&b' ')
    };
    above.len() <= MAX_PROSE_LINES
        && (above.last().is_some_and(is_gap) || above.iter().all(is_wordy))
}
