//! SVG charts. Each is drawn on a white card of its own, so it reads on light and dark pages.

use crate::contender::Contender;

const WIDTH: f64 = 880.0;
const MARGIN: f64 = 24.0;
/// Where the panels start, below the title and the subtitle.
const TOP: f64 = 92.0;

const INK: &str = "#1f2328";
const FAINT_INK: &str = "#59636e";
const RULE: &str = "#d8dee4";
const OURS: &str = "#d55e00";
const THEIRS: &str = "#9aa7b5";

/// For the peers' lines: Okabe and Ito's colours, which colour-blind readers can tell apart.
const PALETTE: [&str; 7] = [
    "#000000", "#0072b2", "#56b4e9", "#009e73", "#cc79a7", "#e69f00", "#999999",
];

/// One of the plots that stand side by side, with a figure or a curve for each cache.
#[derive(Debug)]
pub struct Panel<T> {
    pub title: String,
    pub figures: Vec<T>,
}

/// Horizontal bars from zero, a row for each of `lineup`.
pub fn bars(
    title: &str,
    subtitle: &str,
    lineup: &[Contender],
    panels: &[Panel<Option<f64>>],
) -> String {
    let names: Vec<_> = (lineup.iter())
        .map(|one| (one.label(), one.is_ringbin()))
        .collect();
    named_bars(title, subtitle, &names, panels)
}

/// The same for rows that each have a name, and a flag that says whether the row is ringbin's.
pub fn named_bars(
    title: &str,
    subtitle: &str,
    names: &[(String, bool)],
    panels: &[Panel<Option<f64>>],
) -> String {
    const NAMES_WIDTH: f64 = 170.0;
    const ROW: f64 = 25.0;
    const BAR: f64 = 17.0;
    /// Room for the figure after the longest bar.
    const GAP: f64 = 56.0;

    let middle = |row: usize| TOP + (row as f64 + 0.9) * ROW;
    let mut svg = Svg::new(middle(names.len()) + 6.0, title, subtitle);
    let weight = |ours: bool| {
        if ours { "font-weight='700'" } else { "" }
    };
    for (row, (name, ours)) in names.iter().enumerate() {
        let style = format!("text-anchor='end' {}", weight(*ours));
        svg.text((MARGIN + NAMES_WIDTH - 10.0, middle(row)), &style, name);
    }
    let width = (WIDTH - MARGIN - NAMES_WIDTH) / panels.len() as f64;
    for (column, panel) in panels.iter().enumerate() {
        let left = MARGIN + NAMES_WIDTH + column as f64 * width;
        svg.text((left, TOP - 4.0), "font-weight='600'", &panel.title);
        let longest = panel.figures.iter().flatten().copied().fold(0.0, f64::max);
        for (row, (&(_, ours), figure)) in names.iter().zip(&panel.figures).enumerate() {
            let Some(figure) = figure else { continue };
            let (length, top) = (figure / longest * (width - GAP), middle(row) - BAR / 2.0);
            let fill = if ours { OURS } else { THEIRS };
            svg.add(format!(
                "<rect x='{left:.1}' y='{top:.1}' width='{length:.1}' height='{BAR}' rx='2' fill='{fill}'/>"
            ));
            svg.text(
                (left + length + 6.0, middle(row)),
                weight(ours),
                &format!("{figure:.1}"),
            );
        }
    }
    svg.finish()
}

/// Curves of (MiB, percent), one for each of `lineup`, with the MiB on a scale of doublings.
pub fn curves(
    title: &str,
    subtitle: &str,
    lineup: &[Contender],
    panels: &[Panel<Vec<(f64, f64)>>],
) -> String {
    const COLUMNS: usize = 3;
    const HEIGHT: f64 = 240.0;
    const ROW: f64 = HEIGHT + 84.0;
    const AXIS_WIDTH: f64 = 44.0;
    const LEGEND_COLUMNS: usize = 4;
    const LEGEND_ROW: f64 = 20.0;
    const PERCENT_STEP: f64 = 10.0;

    let legend_height = 12.0 + lineup.len().div_ceil(LEGEND_COLUMNS) as f64 * LEGEND_ROW;
    let rows = panels.len().div_ceil(COLUMNS);
    let mut svg = Svg::new(
        TOP + legend_height + rows as f64 * ROW - 8.0,
        title,
        subtitle,
    );
    let pen = |index: usize| match index {
        0 => (OURS, 3.0),
        _ => (PALETTE[(index - 1) % PALETTE.len()], 1.5),
    };
    for (index, one) in lineup.iter().enumerate() {
        let x = MARGIN
            + (index % LEGEND_COLUMNS) as f64 * (WIDTH - 2.0 * MARGIN) / LEGEND_COLUMNS as f64;
        let y = TOP - 10.0 + (index / LEGEND_COLUMNS) as f64 * LEGEND_ROW;
        svg.legend_entry((x, y), (pen(index).0, 3.0), &one.label());
    }

    let width = (WIDTH - MARGIN) / panels.len().min(COLUMNS) as f64;
    for (index, panel) in panels.iter().enumerate() {
        let left = MARGIN + AXIS_WIDTH + (index % COLUMNS) as f64 * width;
        let right = left + width - AXIS_WIDTH - MARGIN;
        let top = TOP + legend_height + 14.0 + (index / COLUMNS) as f64 * ROW;
        let bottom = top + HEIGHT;
        let points = || panel.figures.iter().flatten();
        let across = Axis::over(points().map(|point| point.0.log2()), left, right);
        let steps = || points().map(|point| point.1 / PERCENT_STEP);
        let up = Axis::over(
            steps().flat_map(|step| [step.floor(), step.floor() + 1.0]),
            bottom,
            top,
        );

        svg.text((left, top - 18.0), "font-weight='600'", &panel.title);
        for step in up.ticks() {
            let label = format!("{}%", step * PERCENT_STEP);
            svg.horizontal_rule((left, right), up.place(step), RULE, &label);
        }
        for doubling in across.ticks() {
            let label = doubling.exp2().to_string();
            svg.vertical_rule(across.place(doubling), (top, bottom), &label);
        }
        svg.text(
            (left.midpoint(right), bottom + 34.0),
            &faint("middle"),
            "resident memory, MiB",
        );
        // In reverse, so that the first is on top.
        for (index, curve) in panel.figures.iter().enumerate().rev() {
            let place = |&(mib, percent): &(f64, f64)| {
                (across.place(mib.log2()), up.place(percent / PERCENT_STEP))
            };
            svg.line(&curve.iter().map(place).collect::<Vec<_>>(), pen(index));
        }
    }
    svg.finish()
}

/// Curves of (length, lead), one for each of `names`, with both on scales of doublings. `marks` are
/// the lengths to label.
pub fn leads(
    title: &str,
    subtitle: &str,
    names: &[String],
    marks: &[(f64, String)],
    panels: &[Panel<Vec<(f64, f64)>>],
) -> String {
    const COLUMNS: usize = 2;
    const HEIGHT: f64 = 180.0;
    const ROW: f64 = HEIGHT + 68.0;
    const AXIS_WIDTH: f64 = 52.0;
    const LEGEND_WIDTH: f64 = 110.0;
    const LEGEND_HEIGHT: f64 = 40.0;

    let rows = panels.len().div_ceil(COLUMNS);
    let mut svg = Svg::new(
        TOP + LEGEND_HEIGHT + rows as f64 * ROW - 28.0,
        title,
        subtitle,
    );
    let pen = |index: usize| match index {
        0 => (OURS, 2.5),
        _ => (PALETTE[index % PALETTE.len()], 2.5),
    };
    for (index, name) in names.iter().enumerate() {
        let (x, y) = (MARGIN + index as f64 * LEGEND_WIDTH, TOP - 10.0);
        svg.legend_entry((x, y), pen(index), name);
    }

    let width = (WIDTH - MARGIN) / COLUMNS as f64;
    for (index, panel) in panels.iter().enumerate() {
        let left = MARGIN + AXIS_WIDTH + (index % COLUMNS) as f64 * width;
        let right = left + width - AXIS_WIDTH - 2.0 * MARGIN;
        let top = TOP + LEGEND_HEIGHT + (index / COLUMNS) as f64 * ROW;
        let bottom = top + HEIGHT;
        let across = Axis::over(marks.iter().map(|mark| mark.0.log2()), left, right);
        // Every panel shows at least from half as fast to twice as fast.
        let doublings = panel.figures.iter().flatten().map(|point| point.1.log2());
        let ends = doublings.flat_map(|doubling| [doubling.floor(), doubling.ceil()]);
        let up = Axis::over(ends.chain([-1.0, 1.0]), bottom, top);

        svg.text((left, top - 18.0), "font-weight='600'", &panel.title);
        for (length, label) in marks {
            svg.vertical_rule(across.place(length.log2()), (top, bottom), label);
        }
        for doubling in up.ticks() {
            let colour = if doubling == 0.0 { FAINT_INK } else { RULE };
            let fraction = if doubling < 0.0 { "1/" } else { "" };
            let label = format!("{fraction}{}×", doubling.abs().exp2());
            svg.horizontal_rule((left, right), up.place(doubling), colour, &label);
        }
        for (index, curve) in panel.figures.iter().enumerate().rev() {
            let place =
                |&(length, lead): &(f64, f64)| (across.place(length.log2()), up.place(lead.log2()));
            svg.line(&curve.iter().map(place).collect::<Vec<_>>(), pen(index));
        }
    }
    svg.finish()
}

/// Dots of (real, estimated) percentages, beside the diagonal on which they would agree.
pub fn agreement(title: &str, subtitle: &str, panels: &[Panel<(f64, f64)>]) -> String {
    const SIDE: f64 = 330.0;
    const AXIS_WIDTH: f64 = 52.0;
    const PERCENT_STEP: f64 = 20.0;

    let (top, bottom) = (TOP + 12.0, TOP + 12.0 + SIDE);
    let mut svg = Svg::new(bottom + 56.0, title, subtitle);
    for (index, panel) in panels.iter().enumerate() {
        let left = MARGIN + AXIS_WIDTH + index as f64 * (WIDTH - MARGIN) / panels.len() as f64;
        let right = left + SIDE;
        let [across, up] = [(left, right), (bottom, top)]
            .map(|(start, end)| Axis::over([0.0, 100.0 / PERCENT_STEP].into_iter(), start, end));
        let heading = format!("{}: estimated hits", panel.title);
        svg.text((left, top - 18.0), "font-weight='600'", &heading);
        for step in up.ticks() {
            let label = format!("{}%", step * PERCENT_STEP);
            svg.horizontal_rule((left, right), up.place(step), RULE, &label);
            svg.vertical_rule(across.place(step), (top, bottom), &label);
        }
        svg.text(
            (left.midpoint(right), bottom + 34.0),
            &faint("middle"),
            "hits in a real cache",
        );
        svg.line(&[(left, bottom), (right, top)], (FAINT_INK, 1.0));
        for (real, estimate) in &panel.figures {
            let (x, y) = (
                across.place(real / PERCENT_STEP),
                up.place(estimate / PERCENT_STEP),
            );
            svg.add(format!(
                "<circle cx='{x:.1}' cy='{y:.1}' r='2.5' fill='{OURS}' opacity='0.6'/>"
            ));
        }
    }
    svg.finish()
}

/// The attributes of an axis's text.
fn faint(anchor: &str) -> String {
    format!("fill='{FAINT_INK}' font-size='12' text-anchor='{anchor}'")
}

/// Maps a range of values to a range of pixels.
struct Axis {
    low: f64,
    high: f64,
    start: f64,
    end: f64,
}

impl Axis {
    fn over(values: impl Iterator<Item = f64>, start: f64, end: f64) -> Self {
        let widen = |(low, high): (f64, f64), value| (low.min(value), high.max(value));
        let (low, high) = values.fold((f64::MAX, f64::MIN), widen);
        Self {
            low,
            high,
            start,
            end,
        }
    }

    fn place(&self, value: f64) -> f64 {
        self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start)
    }

    /// The whole numbers in range.
    fn ticks(&self) -> impl Iterator<Item = f64> {
        (self.low.ceil() as i32..=self.high.floor() as i32).map(f64::from)
    }
}

struct Svg(Vec<String>);

impl Svg {
    fn new(height: f64, title: &str, subtitle: &str) -> Self {
        let height = height.round();
        let mut svg = Self(vec![format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
             viewBox='0 0 {WIDTH} {height}' role='img' fill='{INK}' font-size='13' \
             font-family='Helvetica, Arial, sans-serif'>"
        )]);
        svg.add(format!("<title>{}</title>", escape(title)));
        svg.add(format!(
            "<rect x='0.5' y='0.5' width='{}' height='{}' rx='8' fill='#fff' stroke='{RULE}'/>",
            WIDTH - 1.0,
            height - 1.0,
        ));
        svg.text((MARGIN, 28.0), "font-size='17' font-weight='700'", title);
        svg.text((MARGIN, 52.0), &format!("fill='{FAINT_INK}'"), subtitle);
        svg
    }

    fn add(&mut self, element: String) {
        self.0.push(element);
    }

    /// `y` is the middle of the letters.
    fn text(&mut self, (x, y): (f64, f64), style: &str, text: &str) {
        self.add(format!(
            "<text x='{x:.1}' y='{y:.1}' dy='0.35em' {style}>{}</text>",
            escape(text)
        ));
    }

    fn line(&mut self, points: &[(f64, f64)], (colour, width): (&str, f64)) {
        let points: Vec<_> = points
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        self.add(format!(
            "<polyline points='{}' fill='none' stroke='{colour}' stroke-width='{width}' stroke-linejoin='round'/>",
            points.join(" "),
        ));
    }

    fn legend_entry(&mut self, (x, y): (f64, f64), pen: (&str, f64), name: &str) {
        self.line(&[(x, y), (x + 20.0, y)], pen);
        self.text((x + 26.0, y), "", name);
    }

    fn horizontal_rule(&mut self, (left, right): (f64, f64), y: f64, colour: &str, label: &str) {
        self.line(&[(left, y), (right, y)], (colour, 1.0));
        self.text((left - 6.0, y), &faint("end"), label);
    }

    fn vertical_rule(&mut self, x: f64, (top, bottom): (f64, f64), label: &str) {
        self.line(&[(x, top), (x, bottom)], (RULE, 1.0));
        self.text((x, bottom + 14.0), &faint("middle"), label);
    }

    fn finish(self) -> String {
        self.0.join("\n") + "\n</svg>\n"
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
