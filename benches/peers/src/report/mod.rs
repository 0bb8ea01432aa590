//! What a section produces, and its way into the docs.

pub mod chart;
pub mod machine;
pub mod table;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

pub const PERFORMANCE_PAGE: &str = "performance.md";

#[derive(Debug, Default)]
pub struct Report {
    /// Paragraphs and tables of Markdown.
    blocks: Vec<String>,
    /// More of them, which are printed and go to no page.
    details: Vec<String>,
    /// File names and their SVG.
    charts: Vec<(&'static str, String)>,
}

impl Report {
    pub fn add(&mut self, block: impl ToString) {
        let block = block.to_string();
        if !block.is_empty() {
            self.blocks.push(block);
        }
    }

    pub fn add_detail(&mut self, block: impl ToString) {
        let block = block.to_string();
        if !block.is_empty() {
            self.details.push(block);
        }
    }

    pub fn add_chart(&mut self, file: &'static str, description: &str, svg: String) {
        self.add(format!("![{description}]({file})"));
        self.charts.push((file, svg));
    }

    pub fn markdown(&self) -> String {
        [&self.blocks[..], &self.details].concat().join("\n\n")
    }

    /// Replaces what stands between the markers called `marker` in `page`, and writes the charts.
    /// Says whether the page has such markers; if not, nothing is written.
    pub fn publish(&self, docs: &Path, page: &str, marker: &str) -> Result<bool> {
        let Some(text) = self.spliced(docs, page, marker)? else {
            return Ok(false);
        };
        let write = |file: &str, text: &str| {
            let path = docs.join(file);
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
        };
        write(page, &text)?;
        for (file, svg) in &self.charts {
            write(file, svg)?;
        }
        Ok(true)
    }

    /// The text of `page` with this report in its place, if it has one.
    pub fn spliced(&self, docs: &Path, page: &str, marker: &str) -> Result<Option<String>> {
        let path = docs.join(page);
        let text = fs::read_to_string(&path).map_err(Into::into);
        text.and_then(|text| splice(&text, marker, &self.blocks.join("\n\n")))
            .with_context(|| format!("cannot put the `{marker}` figures in {}", path.display()))
    }
}

fn splice(page: &str, marker: &str, body: &str) -> Result<Option<String>> {
    let (begin, end) = (
        format!("<!-- begin {marker} -->"),
        format!("<!-- end {marker} -->"),
    );
    if !page.contains(&begin) && !page.contains(&end) {
        return Ok(None);
    }
    let missing = || format!("it needs a line `{begin}` and, below that, a line `{end}`");
    let (before, rest) = page.split_once(&begin).with_context(missing)?;
    let (_, after) = rest.split_once(&end).with_context(missing)?;
    Ok(Some(format!("{before}{begin}\n\n{body}\n\n{end}{after}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splicing_replaces_only_what_is_between_its_markers() {
        let page = "a\n<!-- begin x -->\nold\n<!-- end x -->\nb\n<!-- begin y --><!-- end y -->";
        let new = "a\n<!-- begin x -->\n\nnew\n\n<!-- end x -->\nb\n<!-- begin y --><!-- end y -->";
        assert_eq!(splice(page, "x", "new").unwrap().unwrap(), new);
        assert_eq!(splice(new, "x", "new").unwrap().unwrap(), new);
        assert_eq!(splice(page, "z", "new").unwrap(), None);
    }

    #[test]
    fn a_missing_marker_is_named() {
        let error = splice("<!-- end x --><!-- begin x -->", "x", "new").unwrap_err();
        assert!(error.to_string().contains("<!-- end x -->"));
    }
}
