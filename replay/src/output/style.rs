//! How series are told apart: by colour, and also by hatching or dashes, which print in grey.

use std::fmt::Write;

use plotters::style::RGBColor;

/// A colour, the path of the hatching in a tile of 8 pixels, and the dashes of a line. The first
/// colours are Okabe and Ito's, which the colour-blind can tell apart.
const STYLES: [(u32, &str, &str); 12] = [
    (0x00_72b2, "", "none"),
    (0xe6_9f00, "M0 8L8 0", "8 3"),
    (0xd5_5e00, "M0 0L8 8M0 8L8 0", "2 3"),
    (0x00_9e73, "M4 0V8", "9 3 2 3"),
    (0xcc_79a7, "M0 4H8", "14 4"),
    (0x56_b4e9, "M0 0L8 8", "4 4"),
    (0x33_3333, "M3 4H5", "9 3 2 3 2 3"),
    (0xc9_bd1e, "M4 0V8M0 4H8", "2 6"),
    (0x88_2255, "M2 0V8M6 0V8", "14 3 4 3"),
    (0x99_9999, "M0 2H8M0 6H8", "6 7"),
    (0x33_2288, "M0 6L4 2L8 6", "2 2 2 7"),
    (0x7a_5c2e, "M2 0L6 4L2 8", "20 3"),
];

pub(super) fn colour(series: usize) -> RGBColor {
    let [_, red, green, blue] = STYLES[series % STYLES.len()].0.to_be_bytes();
    RGBColor(red, green, blue)
}

/// Hatches the rectangles and dashes the lines of each series' colour, which `plotters` cannot do.
pub(super) fn distinguish(svg: &str) -> String {
    let mut lines: Vec<String> = svg.lines().map(String::from).collect();
    let mut patterns = String::new();
    for (series, (colour, hatching, dashes)) in STYLES.iter().enumerate().skip(1) {
        let (fill, stroke) = (
            format!("fill=\"#{colour:06X}\""),
            format!("stroke=\"#{colour:06X}\""),
        );
        let mut is_used = false;
        for line in &mut lines {
            if line.starts_with("<rect") && line.contains(&fill) {
                (*line, is_used) = (
                    line.replace(&fill, &format!("fill=\"url(#hatch{series})\"")),
                    true,
                );
            } else if line.starts_with("<polyline") {
                *line = line.replace(&stroke, &format!("{stroke} stroke-dasharray=\"{dashes}\""));
            }
        }
        if is_used {
            let _ = write!(
                patterns,
                "<pattern id=\"hatch{series}\" width=\"8\" height=\"8\" patternUnits=\"userSpaceOnUse\">\
                 <rect width=\"8\" height=\"8\" {fill}/>\
                 <path d=\"{hatching}\" fill=\"none\" stroke=\"#FFFFFF\" stroke-width=\"1.2\"/></pattern>"
            );
        }
    }
    lines.insert(lines.len().min(1), format!("<defs>{patterns}</defs>"));
    lines.join("\n") + "\n"
}
