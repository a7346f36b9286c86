//! Bar and line charts as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::text::{self, figure};
use crate::results::{Measurement, PARTS, Report};
use crate::{Error, Result};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

const WIDTH: u32 = 640;
const TITLE_HEIGHT: u32 = 32;
const AXIS_HEIGHT: u32 = 44;
const ROW_HEIGHT: u32 = 24;
const NOTE_HEIGHT: u32 = 18;
const LEGEND_COLUMNS: usize = 6;
/// Okabe and Ito's colours, which the colour-blind can tell apart, and four more.
const COLOURS: [u32; 12] = [
    0x00_72b2, 0xe6_9f00, 0xd5_5e00, 0x00_9e73, 0xcc_79a7, 0x56_b4e9, 0x00_0000, 0xc9_bd1e,
    0x88_2255, 0x99_9999, 0x33_2288, 0x7a_5c2e,
];

fn colour(index: usize) -> RGBColor {
    let [_, red, green, blue] = COLOURS[index % COLOURS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

fn font(size: u32, anchor: HPos) -> TextStyle<'static> {
    TextStyle::from(("sans-serif", size).into_font()).pos(Pos::new(anchor, VPos::Center))
}

fn tick(value: f64) -> String {
    let text = format!("{value:.4}");
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// The end of an axis that must show `values`.
fn top(values: impl Iterator<Item = f64>) -> f64 {
    let most = values.fold(0.0, f64::max);
    if most > 0.0 { most } else { 1.0 }
}

/// Draws the title and legend, and lets `plot` fill the space between them.
fn framed(
    title: &str,
    legend: &[String],
    notes: &[String],
    height: u32,
    plot: impl FnOnce(&Area) -> Drawn,
) -> Result<String> {
    let legend_height = legend.len().div_ceil(LEGEND_COLUMNS) as u32 * ROW_HEIGHT;
    let mut svg = String::new();
    let size = (
        WIDTH,
        TITLE_HEIGHT + height + legend_height + notes.len() as u32 * NOTE_HEIGHT,
    );
    let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    let draw = |root: Area| -> Drawn {
        root.fill(&WHITE)?;
        root.draw_text(title, &font(19, HPos::Left), (10, 16))?;
        let (_, rest) = root.split_vertically(TITLE_HEIGHT);
        let (body, foot) = rest.split_vertically(height);
        plot(&body)?;
        let (foot, below) = foot.split_vertically(legend_height);
        for (line, note) in (0..).zip(notes) {
            below.draw_text(
                note,
                &font(14, HPos::Left),
                (10, 7 + line * NOTE_HEIGHT.cast_signed()),
            )?;
        }
        let rows = legend.len().div_ceil(LEGEND_COLUMNS).max(1);
        let cells = foot
            .margin(0, 0, 30, 0)
            .split_evenly((rows, LEGEND_COLUMNS));
        for (index, (name, cell)) in legend.iter().zip(cells).enumerate() {
            cell.draw(&Rectangle::new([(0, 4), (12, 16)], colour(index).filled()))?;
            cell.draw_text(name, &font(15, HPos::Left), (17, 10))?;
        }
        root.present()
    };
    draw(root).map_err(|error| Error::Render(format!("cannot draw a chart: {error}")))?;
    Ok(svg)
}

/// A bar made of parts.
pub(super) struct Bar {
    pub label: String,
    pub parts: Vec<f64>,
}

/// Horizontal bars, each with its total at its end. `legend` names the parts.
pub(super) fn bars(
    title: &str,
    unit: &str,
    legend: &[String],
    notes: &[String],
    bars: &[Bar],
) -> Result<String> {
    const LABELS: i32 = 116;
    let height = bars.len() as u32 * ROW_HEIGHT + AXIS_HEIGHT;
    let right = top(bars.iter().map(|bar| bar.parts.iter().sum())) * 1.14;
    framed(title, legend, notes, height, |area| {
        let mut chart = ChartBuilder::on(area)
            .margin_left(LABELS)
            .margin_right(20)
            .x_label_area_size(AXIS_HEIGHT)
            .build_cartesian_2d(0.0..right, -(bars.len() as f64)..0.0)?;
        (chart.configure_mesh())
            .disable_y_mesh()
            .max_light_lines(0)
            .x_labels(7)
            .x_label_formatter(&|&value| tick(value))
            .x_desc(unit)
            .label_style(("sans-serif", 15))
            .draw()?;
        let plot = chart.plotting_area();
        for (row, bar) in bars.iter().enumerate() {
            let middle = -(row as f64) - 0.5;
            let text = |x, shift, text: String, anchor| {
                let text = Text::new(text, (shift, 0), font(15, anchor));
                plot.draw(&(EmptyElement::at((x, middle)) + text))
            };

            let mut left = 0.0;
            for (index, part) in bar.parts.iter().enumerate() {
                let corners = [(left, middle + 0.36), (left + part, middle - 0.36)];
                plot.draw(&Rectangle::new(corners, colour(index).filled()))?;
                left += part;
            }
            text(0.0, -8, bar.label.clone(), HPos::Right)?;
            let whole = left.fract() == 0.0;
            text(
                left,
                5,
                if whole { tick(left) } else { figure(left) },
                HPos::Left,
            )?;
        }
        Ok(())
    })
}

/// A named line through points.
pub(super) struct Line {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// Lines over common axes that start at zero.
pub(super) fn lines(title: &str, x_unit: &str, y_unit: &str, lines: &[Line]) -> Result<String> {
    let legend: Vec<String> = lines.iter().map(|line| line.name.clone()).collect();
    let points = || lines.iter().flat_map(|line| &line.points);
    let (right, ceiling) = (top(points().map(|p| p.0)), top(points().map(|p| p.1)) * 1.1);
    framed(title, &legend, &[], 240, |area| {
        let mut chart = ChartBuilder::on(area)
            .margin_top(6)
            .margin_right(30)
            .x_label_area_size(AXIS_HEIGHT)
            .y_label_area_size(60)
            .build_cartesian_2d(0.0..right, 0.0..ceiling)?;
        (chart.configure_mesh())
            .max_light_lines(0)
            .x_labels(7)
            .y_labels(6)
            .x_label_formatter(&|&value| tick(value))
            .y_label_formatter(&|&value| tick(value))
            .x_desc(x_unit)
            .y_desc(y_unit)
            .label_style(("sans-serif", 15))
            .draw()?;
        for (index, line) in lines.iter().enumerate() {
            let points = line.points.iter().copied();
            chart.draw_series(LineSeries::new(points, colour(index).stroke_width(2)))?;
        }
        Ok(())
    })
}

/// Each scheme's write amplification, in its parts.
pub fn amplification(report: &Report) -> Result<String> {
    let bar = |(label, measurement): (String, &Measurement)| Bar {
        label,
        parts: measurement.parts().map(Option::unwrap_or_default).into(),
    };
    let name = report.trace.name.rsplit('/').next().unwrap_or_default();
    let copies = match report.settings.copies {
        1 => String::new(),
        copies => format!(", {copies} copies"),
    };
    let flushes = report
        .settings
        .flush_every
        .map(|n| format!("With a flush every {n} writes."));
    let absorption = text::absorption(report);
    let sentences = absorption
        .iter()
        .flat_map(|note| note.split(". "))
        .map(|sentence| format!("{sentence}."));
    let notes: Vec<String> = flushes.into_iter().chain(sentences).collect();
    bars(
        &format!("Write amplification: {name:.36}{copies}"),
        "bytes written to the drives for each byte of the trace's 4 KiB blocks",
        &PARTS.map(String::from),
        &notes,
        &text::labelled(report)
            .into_iter()
            .map(bar)
            .collect::<Vec<_>>(),
    )
}
