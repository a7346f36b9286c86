//! Bar and line charts as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::style::{colour, distinguish};
use super::text::{self, figure, percent};
use crate::fair::NOTABLE_SHARE;
use crate::results::{Measurement, PARTS, Report};
use crate::size::format_size;
use crate::{Error, Result};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

const WIDTH: u32 = 640;
const TITLE_HEIGHT: u32 = 32;
const AXIS_HEIGHT: u32 = 44;
const ROW_HEIGHT: u32 = 24;
const NOTE_HEIGHT: u32 = 18;
/// About how wide a letter of a label is.
const LETTER_WIDTH: usize = 7;
/// A line through no more points than this has a mark at each.
const MOST_MARKS: usize = 16;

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

/// The pixels that the longest of some labels needs.
fn width_of<'a>(labels: impl Iterator<Item = &'a String>) -> usize {
    labels.map(|label| label.chars().count()).max().unwrap_or(0) * LETTER_WIDTH
}

/// How a legend shows a series.
#[derive(Clone, Copy, PartialEq)]
enum Key {
    Patch,
    Line,
    MarkedLine,
}

/// Draws a series' mark at a pixel.
fn mark(area: &Area, index: usize, (x, y): (i32, i32)) -> Drawn {
    let corners: &[(i32, i32)] = match index % 8 {
        0 => return area.draw(&Circle::new((x, y), 4, colour(index).filled())),
        1 => &[(0, -5), (5, 4), (-5, 4)],
        2 => &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
        3 => &[(0, -6), (6, 0), (0, 6), (-6, 0)],
        4 => &[(0, 6), (6, -5), (-6, -5)],
        5 => &[(-5, -5), (5, 5), (-5, 5), (5, -5)],
        6 => &[(6, 0), (-4, 5), (-4, -5)],
        _ => &[(-6, 0), (4, 5), (4, -5)],
    };
    let corners: Vec<_> = corners
        .iter()
        .map(|(right, down)| (x + right, y + down))
        .collect();
    area.draw(&Polygon::new(corners, colour(index).filled()))
}

/// Draws the title and legend, and lets `plot` fill the space between them.
fn framed(
    title: &str,
    (legend, key): (&[String], Key),
    notes: &[String],
    height: u32,
    plot: impl FnOnce(&Area) -> Drawn,
) -> Result<String> {
    let columns = ((WIDTH as usize - 30) / (width_of(legend.iter()) + 56)).max(1);
    let legend_height = legend.len().div_ceil(columns) as u32 * ROW_HEIGHT;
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
        let rows = legend.len().div_ceil(columns).max(1);
        let cells = foot.margin(0, 0, 30, 0).split_evenly((rows, columns));
        for (index, (name, cell)) in legend.iter().zip(cells).enumerate() {
            if key == Key::Patch {
                cell.draw(&Rectangle::new([(12, 3), (36, 17)], colour(index).filled()))?;
            } else {
                cell.draw(&PathElement::new(
                    [(0, 10), (36, 10)],
                    colour(index).stroke_width(2),
                ))?;
            }
            if key == Key::MarkedLine {
                mark(&cell, index, (18, 10))?;
            }
            cell.draw_text(name, &font(15, HPos::Left), (41, 10))?;
        }
        root.present()
    };
    draw(root).map_err(|error| Error::Render(format!("cannot draw a chart: {error}")))?;
    Ok(distinguish(&svg))
}

/// A bar made of parts.
pub(super) struct Bar {
    pub label: String,
    pub parts: Vec<f64>,
    /// The series of its first part.
    pub series: usize,
    /// Follows its total.
    pub remark: String,
}

impl Bar {
    pub fn new(label: String, parts: Vec<f64>) -> Self {
        let remark = String::new();
        Self {
            label,
            parts,
            series: 0,
            remark,
        }
    }
}

/// Horizontal bars, each with its total at its end. `legend` names the parts.
pub(super) fn bars(
    title: &str,
    unit: &str,
    legend: &[String],
    notes: &[String],
    bars: &[Bar],
) -> Result<String> {
    let labels =
        ((width_of(bars.iter().map(|bar| &bar.label)) + 20).clamp(116, 320) as u32).cast_signed();
    let row_height = if bars.len() > 20 {
        NOTE_HEIGHT
    } else {
        ROW_HEIGHT
    };
    let height = bars.len() as u32 * row_height + AXIS_HEIGHT;
    // The axis leaves room for the text after each bar.
    let reach = |bar: &Bar| {
        let text = (bar.remark.chars().count() + 8) * LETTER_WIDTH;
        let share = text as f64 / f64::from(WIDTH.cast_signed() - 20 - labels);
        bar.parts.iter().sum::<f64>() / (1.0 - share).max(0.3)
    };
    let right = top(bars.iter().map(reach));
    framed(title, (legend, Key::Patch), notes, height, |area| {
        let mut chart = ChartBuilder::on(area)
            .margin_left(labels)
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
                plot.draw(&Rectangle::new(
                    corners,
                    colour(bar.series + index).filled(),
                ))?;
                left += part;
            }
            text(0.0, -8, bar.label.clone(), HPos::Right)?;
            if !bar.parts.is_empty() {
                let total = if left.fract() == 0.0 {
                    tick(left)
                } else {
                    figure(left)
                };
                text(left, 5, total + &bar.remark, HPos::Left)?;
            }
        }
        Ok(())
    })
}

/// A named line through points.
pub(super) struct Line {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// Lines over common axes that start at zero. If there are `steps`, they name the whole numbers
/// of the x axis.
pub(super) fn lines(
    title: &str,
    (x_unit, steps): (&str, &[String]),
    y_unit: &str,
    lines: &[Line],
) -> Result<String> {
    let legend: Vec<String> = lines.iter().map(|line| line.name.clone()).collect();
    let points = || lines.iter().flat_map(|line| &line.points);
    let (right, ceiling) = (top(points().map(|p| p.0)), top(points().map(|p| p.1)) * 1.1);
    let is_marked = (1..=MOST_MARKS).contains(&steps.len());
    let key = if is_marked {
        Key::MarkedLine
    } else {
        Key::Line
    };
    framed(title, (&legend, key), &[], 240, |area| {
        let mut chart = ChartBuilder::on(area)
            .margin_top(6)
            .margin_left(6)
            .margin_right(30)
            .x_label_area_size(AXIS_HEIGHT)
            .y_label_area_size(60)
            .build_cartesian_2d(0.0..right, 0.0..ceiling)?;
        (chart.configure_mesh())
            .max_light_lines(0)
            .x_labels(if steps.is_empty() { 7 } else { 0 })
            .y_labels(6)
            .x_label_formatter(&|&value| tick(value))
            .y_label_formatter(&|&value| tick(value))
            .x_desc(x_unit)
            .y_desc(y_unit)
            .label_style(("sans-serif", 15))
            .draw()?;
        let (left, above) = area.get_base_pixel();
        for (place, step) in steps
            .iter()
            .enumerate()
            .step_by(steps.len().div_ceil(12).max(1))
        {
            let (x, y) = chart.backend_coord(&(place as f64, 0.0));
            area.draw_text(step, &font(15, HPos::Center), (x - left, y - above + 12))?;
        }
        for (index, line) in lines.iter().enumerate() {
            let points = line.points.iter().copied();
            chart.draw_series(LineSeries::new(points, colour(index).stroke_width(2)))?;
            for point in line.points.iter().filter(|_| is_marked) {
                let (x, y) = chart.backend_coord(point);
                mark(area, index, (x - left, y - above))?;
            }
        }
        Ok(())
    })
}

/// Each scheme's write amplification, in its parts.
pub fn amplification(report: &Report) -> Result<String> {
    let bar = |(label, m): (String, &Measurement)| Bar {
        remark: match (m.space.buffer_cost_bytes, m.space.spare_bytes) {
            (0, 0) => String::new(),
            (cost, spare) => format!(" ({})", format_size(cost + spare)),
        },
        ..Bar::new(label, m.parts().map(Option::unwrap_or_default).into())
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
    let absorbed = report
        .results
        .iter()
        .filter(|_| absorption.is_empty())
        .filter_map(|m| {
            let share = m
                .per_user_byte(m.absorbed_bytes)
                .filter(|&share| share >= NOTABLE_SHARE)?;
            Some(format!(
                "Between flushes, {} absorbs {} of the writes in memory.",
                m.scheme,
                percent(share)
            ))
        });
    let room = "In brackets: the capacity that the array gives up for buffers or spare space.";
    let notes: Vec<String> = (flushes.into_iter().chain(sentences).chain(absorbed))
        .chain([room.into()])
        .collect();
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
