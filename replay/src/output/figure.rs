//! A table of numbers that can be drawn.

use serde::Serialize;

use super::chart::{self, Bar, Line};
use super::text::{Table, figure};
use super::{csv_of, inert};
use crate::Result;

/// Series of values over common labels, as bars or lines.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Figure {
    /// A name that suits a file.
    pub name: String,
    /// What it shows.
    pub title: String,
    /// The unit of the values.
    pub unit: String,
    /// What the labels are.
    pub axis: String,
    /// The names of the groups of bars, or of the steps along the lines.
    pub labels: Vec<String>,
    /// Each has a value for each label.
    pub series: Vec<Series>,
    /// Whether the labels are steps of one quantity.
    pub is_lines: bool,
}

/// One kind of bar, or one line.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Series {
    /// Its name in the legend.
    pub name: String,
    /// `None` where there is no figure.
    pub values: Vec<Option<f64>>,
}

impl Figure {
    /// Bars without any series yet. `axis` says what the labels are.
    pub(crate) fn bars<T: Into<String>>(
        name: &str,
        title: &str,
        unit: &str,
        (axis, labels): (&str, impl IntoIterator<Item = T>),
    ) -> Self {
        Self {
            name: name.into(),
            title: title.into(),
            unit: unit.into(),
            axis: axis.into(),
            labels: labels.into_iter().map(Into::into).collect(),
            series: Vec::new(),
            is_lines: false,
        }
    }

    pub(crate) fn into_lines(self) -> Self {
        Self {
            is_lines: true,
            ..self
        }
    }

    pub(crate) fn with<T: Into<Option<f64>>>(
        mut self,
        name: &str,
        values: impl IntoIterator<Item = T>,
    ) -> Self {
        let (name, values) = (name.into(), values.into_iter().map(Into::into).collect());
        self.series.push(Series { name, values });
        self
    }

    fn value(series: &Series, place: usize) -> Option<f64> {
        series.values.get(place).copied().flatten()
    }

    fn rows(
        &self,
        corner: &str,
        text: fn(&str) -> String,
        number: fn(Option<f64>) -> String,
    ) -> Vec<Vec<String>> {
        let names = self.series.iter().map(|series| text(&series.name));
        let rows = self.labels.iter().enumerate().map(|(place, label)| {
            let values = self
                .series
                .iter()
                .map(|series| number(Self::value(series, place)));
            [text(label)].into_iter().chain(values).collect()
        });
        let header = [text(corner)].into_iter().chain(names).collect();
        [header].into_iter().chain(rows).collect()
    }

    pub(crate) fn table(&self) -> Table {
        Table {
            title: String::new(),
            rows: self.rows(&self.unit, |text| text.into(), figure),
            text_columns: 1,
        }
    }

    /// The values, with a row for each label and a column for each series.
    pub fn csv(&self) -> Result<String> {
        csv_of(self.rows(&self.axis, inert, |value| {
            value.map_or_else(String::new, |it| it.to_string())
        }))
    }

    /// The picture.
    pub fn svg(&self) -> Result<String> {
        if self.is_lines {
            let line = |series: &Series| {
                let places = 0..self.labels.len();
                let points =
                    places.filter_map(|place| Some((place as f64, Self::value(series, place)?)));
                Line {
                    name: series.name.clone(),
                    points: points.collect(),
                }
            };
            let lines: Vec<_> = self.series.iter().map(line).collect();
            return chart::lines(&self.title, (&self.axis, &self.labels), &self.unit, &lines);
        }
        let mut bars = Vec::new();
        for (place, label) in self.labels.iter().enumerate() {
            if place > 0 && self.series.len() > 1 {
                bars.push(Bar::new(String::new(), Vec::new()));
            }
            let mut label = format!("{label:.42}");
            for (index, series) in self.series.iter().enumerate() {
                bars.extend(Self::value(series, place).map(|value| Bar {
                    series: index,
                    ..Bar::new(std::mem::take(&mut label), vec![value])
                }));
            }
        }
        let legend: Vec<_> = self
            .series
            .iter()
            .map(|series| series.name.clone())
            .collect();
        chart::bars(&self.title, &self.unit, &legend, &[], &bars)
    }
}
