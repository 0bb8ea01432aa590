//! Hit ratio against size, as an SVG file.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::limit::Limit;
use super::table::percent;
use crate::advice::Advice;
use crate::run::Outcome;
use crate::source;

const FONT: &str = "sans-serif";
const FONT_SIZE: u32 = 17;
const CHART_WIDTH: u32 = 700;
const CHART_HEIGHT: u32 = 480;
/// A longer title would run off the chart.
const MAX_TITLE_CHARS: usize = 60;
const LEGEND_TOP: u32 = 70;
const LEGEND_ROW: u32 = 24;
/// The room for a legend's sample of its line, and for each character of its label.
const SWATCH_WIDTH: u32 = 30;
const CHAR_WIDTH: u32 = 8;
/// Sizes closer than this share of the axis would have their labels overlap.
const MIN_LABEL_GAP: f64 = 0.11;

/// Paul Tol's "muted" scheme, which readers with colour blindness can tell apart.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0x33, 0x22, 0x88),
    RGBColor(0xcc, 0x66, 0x77),
    RGBColor(0x11, 0x77, 0x33),
    RGBColor(0xdd, 0xcc, 0x77),
    RGBColor(0x88, 0xcc, 0xee),
    RGBColor(0x88, 0x22, 0x55),
    RGBColor(0x44, 0xaa, 0x99),
    RGBColor(0x99, 0x99, 0x33),
    RGBColor(0xaa, 0x44, 0x99),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub struct Plot<'a> {
    path: &'a Path,
    title: String,
}

struct Curve {
    label: String,
    /// Each size's place on the axis, and its hit ratio in percent.
    points: Vec<(f64, f64)>,
}

impl<'a> Plot<'a> {
    /// Checks that `path` is a sensible place for the plot of `logs`, and writes nothing yet.
    pub fn new(path: &'a Path, logs: &[PathBuf]) -> Result<Self> {
        let name = source::name(path);
        let is_same = |log: &PathBuf| matches!((path.canonicalize(), log.canonicalize()), (Ok(a), Ok(b)) if a == b);
        ensure!(
            path.extension()
                .is_some_and(|end| end.eq_ignore_ascii_case("svg")),
            "{name}: the plot is an SVG image, so end its name with .svg"
        );
        ensure!(
            path.parent()
                .is_none_or(|dir| dir.as_os_str().is_empty() || dir.is_dir()),
            "{name}: its directory does not exist; create it first"
        );
        ensure!(
            !logs.iter().any(is_same),
            "{name}: the plot would overwrite the log; give it another name"
        );
        let short = |log: &PathBuf| source::name(log.file_name().map_or(log, Path::new));
        let mut title = logs.iter().map(short).collect::<Vec<_>>().join(", ");
        if let Some((end, _)) = title.char_indices().nth(MAX_TITLE_CHARS) {
            title.replace_range(end.., "…");
        }
        Ok(Self { path, title })
    }

    pub fn save(&self, outcomes: &[Outcome], advice: Option<&Advice>) -> Result<()> {
        fs::write(self.path, self.render(outcomes, advice)?)
            .with_context(|| format!("{}: cannot write the plot", source::name(self.path)))
    }

    fn render(&self, outcomes: &[Outcome], advice: Option<&Advice>) -> Result<String> {
        // The limit with the most values is the axis. A tie goes to the later, narrower one.
        let axis = Limit::ALL
            .into_iter()
            .max_by_key(|&limit| amounts(outcomes, limit).len())
            .unwrap_or(Limit::Capacity);
        let curves = curves(outcomes, axis);
        // The choice has a label of its own.
        let amounts = amounts(advice.map_or(outcomes, |it| &it.ladder), axis);
        let longest = curves
            .iter()
            .map(|curve| curve.label.len())
            .max()
            .unwrap_or(0);
        let width = CHART_WIDTH + 2 * SWATCH_WIDTH + CHAR_WIDTH * longest as u32;
        let height = CHART_HEIGHT.max(LEGEND_TOP + LEGEND_ROW * curves.len() as u32);

        let mut svg = String::new();
        {
            let root = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
            root.fill(&WHITE)?;
            let (chart, legend) = root.split_horizontally(CHART_WIDTH);
            draw_chart(&chart, &self.title, axis, &amounts, &curves, advice)?;
            draw_legend(&legend, &curves)?;
            root.present()?;
        }
        Ok(svg)
    }
}

fn amounts(outcomes: &[Outcome], limit: Limit) -> BTreeSet<usize> {
    outcomes
        .iter()
        .filter_map(|outcome| limit.of(&outcome.config))
        .collect()
}

/// Sizes are compared by their ratios, so the axis is logarithmic.
fn place(amount: usize) -> f64 {
    (amount as f64).log2()
}

/// A curve for each policy, and for each value of any other limit that varies.
fn curves(outcomes: &[Outcome], axis: Limit) -> Vec<Curve> {
    let varies = |&limit: &Limit| limit != axis && amounts(outcomes, limit).len() > 1;
    let others: Vec<_> = Limit::ALL.into_iter().filter(varies).collect();
    let mut curves: Vec<Curve> = Vec::new();
    for Outcome { config, counts, .. } in outcomes {
        let mut label = config.policy.to_string();
        for &limit in &others {
            label.extend(
                limit
                    .of(config)
                    .map(|n| format!(", {} {}", limit.name(), limit.show(n))),
            );
        }
        let point = axis
            .of(config)
            .map(|amount| (place(amount), 100.0 * counts.hit_ratio()));
        match curves.iter_mut().find(|curve| curve.label == label) {
            Some(curve) => curve.points.extend(point),
            None => curves.push(Curve {
                label,
                points: point.into_iter().collect(),
            }),
        }
    }
    for curve in &mut curves {
        curve.points.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    curves
}

fn draw_chart(
    area: &Area<'_>,
    title: &str,
    axis: Limit,
    amounts: &BTreeSet<usize>,
    curves: &[Curve],
    advice: Option<&Advice>,
) -> Result<()> {
    let best = advice.map(|advice| 100.0 * advice.best_ratio);
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let (left, right) = padded(points().map(|point| point.0), 0.05);
    let (low, high) = padded(points().map(|point| point.1).chain(best), 0.5);
    let (low, high) = (low.max(0.0), high.min(100.0));

    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, FONT_SIZE + 5))
        .margin(16)
        .x_label_area_size(52)
        .y_label_area_size(64)
        .build_cartesian_2d(left..right, low..high)?;
    chart
        .configure_mesh()
        .x_labels(0)
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style((FONT, FONT_SIZE))
        .x_desc(format!("{} (log scale)", axis.name()))
        .y_desc("hit ratio (%)")
        .draw()?;

    // The sizes that were run are better labels than round numbers would be.
    let style = TextStyle::from((FONT, FONT_SIZE)).pos(Pos::new(HPos::Center, VPos::Top));
    let mut free_from = left;
    for &amount in amounts {
        let x = place(amount);
        chart.draw_series([PathElement::new([(x, low), (x, high)], BLACK.mix(0.1))])?;
        if x >= free_from {
            free_from = x + MIN_LABEL_GAP * (right - left);
            let (column, row) = chart.backend_coord(&(x, low));
            area.draw_text(&axis.show(amount), &style, (column, row + 10))?;
        }
    }

    for (index, curve) in curves.iter().enumerate() {
        let pixels: Vec<_> = curve
            .points
            .iter()
            .map(|point| chart.backend_coord(point))
            .collect();
        draw_line(area, index, &pixels, &pixels)?;
    }

    if let (Some(best), Some(choice)) = (best, advice.and_then(|it| it.choice)) {
        let style = |h, v| TextStyle::from((FONT, FONT_SIZE)).pos(Pos::new(h, v));
        let [start, end] = [left, right].map(|x| chart.backend_coord(&(x, best)));
        area.draw(&DashedPathElement::new([start, end], 6, 4, BLACK.mix(0.6)))?;
        let label = format!("best possible: {}", percent(best / 100.0));
        area.draw_text(
            &label,
            &style(HPos::Left, VPos::Top),
            (start.0 + 8, start.1 + 6),
        )?;

        // The curves rise to the right, so the bottom is free on that side.
        let x = place(choice.config.capacity);
        let [mark, foot] =
            [100.0 * choice.counts.hit_ratio(), low].map(|y| chart.backend_coord(&(x, y)));
        area.draw(&Circle::new(mark, 9, BLACK.stroke_width(2)))?;
        area.draw(&PathElement::new([(mark.0, mark.1 + 9), foot], BLACK))?;
        let (side, gap) = if x > (left + right) / 2.0 {
            (HPos::Right, -8)
        } else {
            (HPos::Left, 8)
        };
        let label = format!("recommended: {}", choice.config);
        area.draw_text(
            &label,
            &style(side, VPos::Bottom),
            (foot.0 + gap, foot.1 - 8),
        )?;
    }
    Ok(())
}

/// The range of `values` with some room at both ends, which is at least `least`.
fn padded(values: impl Iterator<Item = f64>, least: f64) -> (f64, f64) {
    let (min, max) = values.fold((f64::MAX, f64::MIN), |(min, max), v| {
        (min.min(v), max.max(v))
    });
    let room = least.max((max - min) / 25.0);
    (min - room, max + room)
}

fn draw_legend(area: &Area<'_>, curves: &[Curve]) -> Result<()> {
    let style = TextStyle::from((FONT, FONT_SIZE)).pos(Pos::new(HPos::Left, VPos::Center));
    let end = SWATCH_WIDTH as i32;
    for (index, curve) in curves.iter().enumerate() {
        let y = (LEGEND_TOP + LEGEND_ROW * index as u32) as i32;
        draw_line(area, index, &[(0, y), (end, y)], &[(end / 2, y)])?;
        area.draw_text(&curve.label, &style, (end + 8, y))?;
    }
    Ok(())
}

/// Four marks against nine colours give 36 curves a look of their own.
fn draw_line(
    area: &Area<'_>,
    index: usize,
    path: &[(i32, i32)],
    marks: &[(i32, i32)],
) -> Result<()> {
    let colour = COLOURS[index % COLOURS.len()];
    let (stroke, fill) = (colour.stroke_width(2), colour.filled());
    area.draw(&PathElement::new(path, stroke))?;
    for &(x, y) in marks {
        match index % 4 {
            0 => area.draw(&Circle::new((x, y), 4, fill)),
            1 => area.draw(&TriangleMarker::new((x, y), 5, fill)),
            2 => area.draw(&Rectangle::new([(x - 3, y - 3), (x + 4, y + 4)], fill)),
            _ => area.draw(&Cross::new((x, y), 4, stroke)),
        }?;
    }
    Ok(())
}
