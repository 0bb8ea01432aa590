//! CSV and its kin, among them the key-value traces of Meta's CacheLib.

use anyhow::{Result, ensure};

use crate::log::cell;
use crate::log::cells::Cells;
use crate::log::columns::Columns;
use crate::log::fields::Fields;
use crate::log::lines::Lines;
use crate::log::options::Role;
use crate::log::recorder::{NotACut, Recorder};
use crate::log::shape::Shape;

/// Whether a line above the header could be a request rather than a title.
pub fn could_read(columns: &Columns, row: &Fields) -> bool {
    let has_key = columns
        .cell(Role::Key, row)
        .is_some_and(|key| !key.is_empty());
    match columns.cell(Role::Size, row) {
        Some(size) => has_key && cell::whole(size, "size").is_ok(),
        None => row.len() > 1 && row.iter().all(|field| !field.is_empty()),
    }
}

pub fn read(
    lines: Lines<'_>,
    shape: &Shape,
    columns: &Columns,
    recorder: &mut Recorder<'_>,
) -> Result<()> {
    recorder.summary.columns = columns.describe(|index| match &shape.header {
        Some(header) => cell::text(header.get(index)).into(),
        None => format!("column {}", index + 1),
    });
    let mut cells = Cells::new(recorder.options, false);
    let (mut rows, mut total_size) = (0_u64, 0_u64);
    shape.for_each_row(lines, recorder, |row, line, recorder| {
        shape.check(row)?;
        let size = columns.cell(Role::Size, row).and_then(cell::number);
        ensure!(
            !(rows > 1 && size == Some(total_size) && is_labelled_total(row)),
            NotACut("this row holds the total of the sizes above it; remove it".into())
        );
        (rows, total_size) = (rows + 1, total_size.saturating_add(size.unwrap_or(0)));
        cells.record_row(columns, |index| Some(row.get(index)), line, recorder)
    })
}

fn is_labelled_total(row: &Fields) -> bool {
    row.iter().any(|field| {
        matches!(
            &*cell::name(field),
            "total" | "totals" | "grandtotal" | "sum"
        )
    })
}
