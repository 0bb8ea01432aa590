//! The `ringbin` command: replays an access log through the cache, to choose a policy and a size.
//!
//! `source` opens the log and `log` parses it; `sweep` feeds it to a `run` for each combination
//! of settings, which `advice` chooses if the user has not; `report` shows the outcomes.

mod advice;
mod args;
mod compression;
mod log;
mod report;
mod run;
mod sample;
mod source;
mod sweep;
mod units;

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::args::{Command, Replay};
use crate::report::Plot;
use crate::sweep::Sweep;

fn main() -> ExitCode {
    let Command::Replay(args) = Command::parse();
    match replay(&args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tell("error", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn replay(args: &Replay) -> Result<()> {
    // A long replay must not end in a complaint about its flags.
    let options = args.log_options()?;
    let configs = args.configs();
    for config in &configs {
        run::Run::new(*config)?;
    }
    let plot = args
        .plot
        .as_deref()
        .map(|path| Plot::new(path, &args.files));
    let plot = plot.transpose()?;

    let mut sweep = Sweep::open(&args.files, &options)?;
    let (outcomes, advice) = if configs.is_empty() {
        let (model, policies) = (args.model(), args.policies());
        let advice = advice::advise(&mut sweep, model, policies, args.memory_budget, args.target)?;
        (advice.outcomes(), Some(advice))
    } else {
        (sweep.run(&configs, args.memory_budget, false)?, None)
    };

    // The notes come first, so that the answer is the last thing on the screen.
    let shown = advice
        .as_ref()
        .map_or(&outcomes[..], |it| it.choice.as_slice());
    // A script may take anything on standard error for a fault.
    let is_for_people = advice.is_some() || io::stderr().is_terminal();
    for note in sweep
        .into_notes(is_for_people)
        .into_iter()
        .chain(report::too_large(shown))
    {
        tell("note", note);
    }
    // Neither report is lost because the other cannot be written.
    let plotted = plot.map_or(Ok(()), |plot| plot.save(&outcomes, advice.as_ref()));
    let printed = print(&match (&advice, args.json) {
        (None, false) => report::table(&outcomes),
        (Some(advice), false) => report::advice_table(advice) + &report::recommendation(advice),
        (advice, true) => {
            if let Some(advice) = advice {
                let _ = write!(io::stderr(), "{}", report::recommendation(advice));
            }
            report::json(&outcomes, advice.as_ref())
        }
    });
    plotted.and(printed)
}

fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        // The reader has seen enough, as `head` does.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Unlike `eprintln!`, this does not panic when standard error is closed.
fn tell(kind: &str, message: impl Display) {
    let _ = writeln!(io::stderr(), "{kind}: {message}");
}
