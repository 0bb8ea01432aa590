//! Lines that fit a pattern: one of a known server's, or the user's own.

use anyhow::{Context, Result};

use crate::log::cells::Cells;
use crate::log::columns::Columns;
use crate::log::lines::{Line, Lines};
use crate::log::options::{Options, Role};
use crate::log::pattern::Pattern;
use crate::log::recorder::Recorder;
use crate::log::servers::Server;
use crate::log::summary::Skip;
use crate::log::time::{self, SECOND};

pub struct Text {
    patterns: Vec<(Pattern, Columns)>,
    /// `None` for the user's own pattern.
    pub server: Option<&'static Server>,
}

impl Text {
    pub fn of_server(server: &'static Server, options: &Options) -> Result<Self> {
        let each = |text: &&str| with_columns(text.parse()?, options);
        Ok(Self {
            patterns: server.patterns.iter().map(each).collect::<Result<_>>()?,
            server: Some(server),
        })
    }

    pub fn of_pattern(pattern: &Pattern, options: &Options) -> Result<Self> {
        Ok(Self {
            patterns: vec![with_columns(pattern.clone(), options)?],
            server: None,
        })
    }

    pub fn matches(&self, line: &Line) -> bool {
        let mut places = Vec::new();
        self.patterns.iter().any(|(pattern, columns)| {
            pattern.split(&line.text, &mut places)
                && (columns.get(Role::Time))
                    .is_none_or(|it| time::parse(&line.text[places[it].clone()], SECOND).is_ok())
        })
    }

    pub fn read(&self, lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
        if let Some(caveat) = self.server.and_then(|server| server.caveat) {
            recorder.note(caveat.into());
        }
        if self.server.is_none() {
            let (pattern, columns) = &self.patterns[0];
            recorder.summary.columns = columns.describe(|index| pattern.name(index).into());
        }
        let mut cells = Cells::new(recorder.options, self.server.is_some());
        let mut places = Vec::new();
        recorder.each_line(lines, |line, _, recorder| {
            let mut patterns = self.patterns.iter();
            let Some((_, columns)) = patterns.find(|it| it.0.split(&line.text, &mut places)) else {
                return Ok(Some(Skip::Foreign));
            };
            let cell = |index: usize| Some(&line.text[places[index].clone()]);
            let result = cells.record_row(columns, cell, line.number, recorder);
            recorder.tolerate(columns.is_web, line, result)
        })
    }
}

fn with_columns(pattern: Pattern, options: &Options) -> Result<(Pattern, Columns)> {
    let columns = Columns::find(&pattern.names(), options).context("the pattern")?;
    Ok((pattern, columns))
}
