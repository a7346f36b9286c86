//! A picture of how full a drive's zones are.

use std::io::{self, Write};

use zbc_sys::{Zone, ZoneCondition, ZoneKind};

const COLUMNS: usize = 64;
const ROWS: usize = 16;
/// From barely written to nearly full.
const LEVELS: [char; 7] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇'];

/// One character of the map: one zone, or several neighbours.
#[derive(Debug, Clone, Copy, Default)]
struct Cell {
    first: usize,
    zones: usize,
    written: u64,
    room: u64,
    failed: bool,
    conventional: bool,
}

impl Cell {
    fn merge(self, next: Self) -> Self {
        Self {
            first: self.first,
            zones: self.zones + next.zones,
            written: self.written + next.written,
            room: self.room + next.room,
            failed: self.failed || next.failed,
            conventional: self.conventional || next.conventional,
        }
    }

    fn symbol(&self) -> char {
        match self.written {
            _ if self.failed => 'X',
            0 if self.conventional => 'C',
            0 if self.room == 0 => '?',
            0 => '·',
            written if written >= self.room => '█',
            written => LEVELS[(written * LEVELS.len() as u64 / self.room) as usize],
        }
    }
}

/// It keeps to one screen by merging neighbouring cells whenever it outgrows it.
#[derive(Debug, Default)]
pub(super) struct Map {
    cells: Vec<Cell>,
    /// log2 of the zones in a cell.
    scale: u32,
}

impl Map {
    pub fn add(&mut self, index: usize, zone: &Zone, (written, room): (u64, u64)) {
        let failed = matches!(
            zone.condition,
            ZoneCondition::ReadOnly | ZoneCondition::Offline
        );
        let cell = Cell {
            first: index,
            zones: 1,
            written,
            room,
            failed,
            conventional: zone.kind == ZoneKind::Conventional
                && zone.condition != ZoneCondition::Inactive,
        };
        match self.cells.last_mut() {
            Some(last) if last.zones < 1 << self.scale => *last = last.merge(cell),
            _ => self.cells.push(cell),
        }
        if self.cells.len() > COLUMNS * ROWS {
            self.cells = self
                .cells
                .chunks(2)
                .filter_map(|pair| pair.iter().copied().reduce(Cell::merge))
                .collect();
            self.scale += 1;
        }
    }

    pub fn draw(&self, out: &mut impl Write) -> io::Result<()> {
        for row in self.cells.chunks(COLUMNS) {
            writeln!(
                out,
                "{:>7}  {}",
                row[0].first,
                row.iter().map(Cell::symbol).collect::<String>()
            )?;
        }
        writeln!(
            out,
            "{} zone(s) a cell: C conventional, · empty, ▁ to █ filling, X failed, ? other",
            1u64 << self.scale
        )
    }
}
