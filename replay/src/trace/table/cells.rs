//! A table's rows as cells, and what its first rows show about its columns.

use rustc_hash::FxHashSet;

use crate::trace::number;

/// The separators to try, in order. A space stands for any run of white space.
pub const SEPARATORS: [char; 5] = [';', '\t', '|', ',', ' '];

/// Splits a row, and strips spaces and quotes from its fields.
pub fn split(line: &str, separator: char) -> Vec<&str> {
    let mut in_quotes = false;
    let fields = line.split(|c: char| {
        in_quotes ^= c == '"';
        !in_quotes && (c == separator || separator == ' ' && c.is_whitespace())
    });
    let padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'');
    let mut row = Vec::with_capacity(8);
    row.extend(
        fields
            .filter(|field| separator != ' ' || !field.is_empty())
            .map(|field| field.trim_matches(padding)),
    );
    row
}

/// The separator that gives a line most cells.
pub fn likeliest_separator(line: &str) -> char {
    let cells = |&separator: &char| split(line, separator).len();
    SEPARATORS
        .into_iter()
        .rev()
        .max_by_key(cells)
        .unwrap_or(',')
}

/// How many cells a row has, up to its last that is not empty.
pub fn filled(row: &[&str]) -> usize {
    row.iter()
        .rposition(|cell| !cell.is_empty())
        .map_or(0, |last| last + 1)
}

/// The first rows of a table. Rows of another width than the first are left out.
pub struct Sample<'a>(Vec<Vec<&'a str>>);

impl<'a> Sample<'a> {
    pub fn new(lines: &[&'a str], separator: char) -> Self {
        let mut rows: Vec<_> = lines.iter().map(|line| split(line, separator)).collect();
        let width = rows.first().map_or(0, Vec::len);
        rows.retain(|row| row.len() == width && row.iter().any(|cell| number::is_numeric(cell)));
        Self(rows)
    }

    pub fn rows(&self) -> usize {
        self.0.len()
    }

    pub fn width(&self) -> usize {
        self.0.first().map_or(0, |row| filled(row))
    }

    pub fn cells(&self, column: usize) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .filter_map(move |row| row.get(column).copied())
    }

    /// The cells that are numbers.
    pub fn numbers(&self, column: usize) -> Vec<f64> {
        self.cells(column)
            .filter_map(|cell| number::time(cell).ok())
            .collect()
    }

    pub fn largest(&self, column: usize) -> f64 {
        self.numbers(column).into_iter().fold(0.0, f64::max)
    }

    pub fn distinct(&self, column: usize) -> usize {
        self.cells(column).collect::<FxHashSet<_>>().len()
    }

    /// The share of a column's numbers that pass a test.
    pub fn share(&self, column: usize, test: impl Fn(f64) -> bool) -> f64 {
        let numbers = self.numbers(column);
        numbers.iter().filter(|&&number| test(number)).count() as f64 / numbers.len().max(1) as f64
    }

    /// The share of a column's numbers that are no smaller than the one before.
    pub fn rising(&self, column: usize) -> f64 {
        let numbers = self.numbers(column);
        let falls = numbers.windows(2).filter(|pair| pair[1] < pair[0]).count();
        1.0 - falls as f64 / numbers.len().max(1) as f64
    }

    /// Whether a column's numbers are whole sectors when taken as bytes, and not all zero.
    pub fn counts_bytes(&self, column: usize) -> bool {
        self.share(column, |number| number % 512.0 == 0.0) >= 0.9 && self.largest(column) > 0.0
    }
}
