//! Shows the outcomes: as a table, as JSON, or as a plot.

mod advice;
mod json;
mod limit;
mod plot;
mod table;

pub use self::advice::{advice_table, recommendation};
pub use self::json::json;
pub use self::plot::Plot;
pub use self::table::table;
use crate::run::Outcome;
use crate::units;

/// A note on the run that refused the most entries, if any did.
pub fn too_large(outcomes: &[Outcome]) -> Option<String> {
    let worst = outcomes
        .iter()
        .max_by_key(|outcome| outcome.counts.too_large)?;
    (worst.counts.too_large > 0).then(|| {
        format!(
            "{} holds entries of up to {}, and refused {} as too large; \
             --max-entry-size makes room for larger ones",
            worst.config,
            units::size(worst.max_entry_size),
            units::count(worst.counts.too_large)
        )
    })
}
