//! The treatment of sequential writers, in front of the striped engine.
//!
//! A stream's writes are gathered into whole lines, so that their parity needs no reading, and with
//! FT-mapping into whole [groups](super::group), so that the drives need not seek.
//! LS-RAID also takes the volume's first and last block, which file systems such as NILFS2 rewrite
//! often, out of their stripes: those are kept in the journals of two members that are awake,
//! under a version number.

use std::ops::Range;

use super::Striped;
use super::schemes::Style;
use super::store::Edge;
use super::write::STREAM_BLOCKS;
use crate::base::error::{IoError, IoResult};
use crate::base::units::{Address, BLOCK_SIZE, Slot, VolumeBlock, length};
use crate::storage::engine::{Engine, Findings};

pub(super) struct Sequential {
    inner: Striped,
    /// Consecutive blocks that do not yet reach the end of their line or group.
    gathered: Vec<u8>,
    gathered_at: VolumeBlock,
    /// The last block written to a stripe, whose group is the one that is awake.
    latest: VolumeBlock,
    /// The consecutive blocks that clients have written last.
    run: Range<VolumeBlock>,
    /// The volume without the edges, if the scheme has them.
    striped: Range<VolumeBlock>,
    edges: [Option<Edge>; 2],
}

/// It may be empty, with its end before its start.
fn overlap(a: &Range<VolumeBlock>, b: &Range<VolumeBlock>) -> Range<VolumeBlock> {
    a.start.max(b.start)..a.end.min(b.end)
}

impl Sequential {
    pub fn new(inner: Striped) -> Self {
        let newest = |which| {
            let copies = inner
                .members
                .data_slots()
                .filter_map(|slot| inner.store(slot)?.edge(which));
            copies.max_by_key(|edge| edge.version).cloned()
        };
        let margin = u64::from(inner.plan.style == Style::LsRaid);
        Self {
            run: Range::default(),
            striped: VolumeBlock(margin)..VolumeBlock(inner.members.outline.capacity - margin),
            edges: [0, 1].map(newest),
            inner,
            gathered: Vec::new(),
            gathered_at: VolumeBlock(0),
            latest: VolumeBlock(0),
        }
    }

    /// The edges that lie among some blocks.
    fn edges_in(
        &self,
        blocks: &Range<VolumeBlock>,
    ) -> impl Iterator<Item = (usize, VolumeBlock)> + use<> {
        let first = (blocks.start < self.striped.start).then_some((0, blocks.start));
        first
            .into_iter()
            .chain((blocks.end > self.striped.end).then_some((1, self.striped.end)))
    }

    /// Copies an edge block to the journals of two members, awake ones if they work.
    fn mirror(&mut self, which: usize) {
        let Some(edge) = &self.edges[which] else {
            return;
        };
        let piece = self.inner.layout.piece(self.latest.span(1));
        let awake = (0..piece.width()).map(|column| piece.slot(column));
        let awake = awake.chain(self.inner.layout.parity_slot(piece.window.start));
        let mut chosen: Vec<Slot> = Vec::new();
        for slot in awake.chain(self.inner.members.data_slots()) {
            if chosen.len() < 2
                && !chosen.contains(&slot)
                && self.inner.members.whole(slot).is_some()
            {
                chosen.push(slot);
            }
        }
        self.inner.note_use(chosen.iter().copied());
        for slot in chosen {
            if let Some(store) = &mut self.inner.stores[slot.0] {
                store.keep_edge(which, edge.clone());
            }
        }
    }

    /// Takes the edges that lie among `blocks`, and returns the other blocks.
    fn write_edges<'a>(
        &mut self,
        blocks: &Range<VolumeBlock>,
        data: impl Fn(VolumeBlock) -> &'a [u8],
    ) -> Range<VolumeBlock> {
        for (which, block) in self.edges_in(blocks) {
            let mut data = data(block).to_vec();
            data.resize(BLOCK_SIZE, 0);
            let version = self.edges[which]
                .as_ref()
                .map_or(0, |edge| edge.version + 1);
            self.edges[which] = Some(Edge { version, data });
            self.mirror(which);
        }
        overlap(blocks, &self.striped)
    }

    fn send(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        if payload.is_empty() {
            return Ok(());
        }
        self.latest = start + (self.inner.unit.blocks(payload) - 1);
        self.inner.write(start, payload)
    }

    fn drain(&mut self) -> IoResult {
        let mut gathered = std::mem::take(&mut self.gathered);
        let outcome = self.send_answered(self.gathered_at, &gathered);
        gathered.clear();
        self.gathered = gathered;
        outcome
    }

    /// From where on a stream that has come to `end` waits: the start of its group if all of that
    /// is at hand, or else of its line.
    fn waits_from(&self, end: VolumeBlock) -> VolumeBlock {
        let group = self.inner.group_blocks();
        let group = group.map(|blocks| VolumeBlock(end.0 - end.0 % blocks));
        group
            .filter(|&start| start >= self.gathered_at)
            .unwrap_or_else(|| self.line_start(end))
    }

    /// Writes blocks whose client has had its answer. One that has nowhere to go, with its member
    /// gone and another block of its row lost, must fail its reads. Whole lines stay together while
    /// it is looked for, since they need nothing that is on the drives.
    fn send_answered(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        match self.send(start, payload) {
            Err(IoError::Unrecoverable { .. }) => {}
            outcome => return outcome,
        }
        let count = self.inner.unit.blocks(payload);
        if count == 1 {
            log::error!("{}", IoError::unrecoverable(start));
            self.inner.lose_parity_of(start);
            return Ok(());
        }
        let (middle, last) = (start + count / 2, start + (count - 1));
        let mut lines = [middle, last].map(|at| self.line_start(at)).into_iter();
        let split = lines.find(|&line| line > start).unwrap_or(middle);
        let (head, tail) = payload.split_at(self.inner.unit.bytes(split - start));
        self.send_answered(start, head)?;
        self.send_answered(split, tail)
    }

    fn line_start(&self, block: VolumeBlock) -> VolumeBlock {
        self.inner.layout.piece(block.span(1)).line_start()
    }
}

impl Engine for Sequential {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        let unit = self.inner.unit;
        let blocks = start.span(unit.blocks(buffer));
        let striped = overlap(&blocks, &self.striped);
        let held = overlap(
            &striped,
            &self.gathered_at.span(unit.blocks(&self.gathered)),
        );
        let held = if held.is_empty() {
            striped.end..striped.end
        } else {
            held
        };
        let place = |part: &Range<VolumeBlock>| unit.at(part.start - start, length(part));
        for part in [striped.start..held.start, held.end..striped.end] {
            if !part.is_empty() {
                self.inner.read(part.start, &mut buffer[place(&part)])?;
            }
        }
        if !held.is_empty() {
            let source = unit.at(held.start - self.gathered_at, length(&held));
            buffer[place(&held)].copy_from_slice(&self.gathered[source]);
        }
        for (which, block) in self.edges_in(&blocks) {
            let data = self.edges[which]
                .as_ref()
                .map_or(&[0; BLOCK_SIZE][..], |edge| &edge.data);
            buffer[place(&block.span(1))].copy_from_slice(&data[..unit.size()]);
        }
        Ok(())
    }

    fn recover(&mut self) -> IoResult {
        // A power cut may have left the newest version of an edge on one member only.
        (0..2).for_each(|which| self.mirror(which));
        self.inner.recover()
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let unit = self.inner.unit;
        let part = |from: VolumeBlock, to: VolumeBlock| &payload[unit.at(from - start, to - from)];
        let blocks = self.write_edges(&start.span(unit.blocks(payload)), |at| part(at, at + 1));
        if blocks.is_empty() {
            return Ok(());
        }
        if self.gathered_at + unit.blocks(&self.gathered) != blocks.start {
            self.drain()?;
            self.gathered_at = blocks.start;
        }
        // Only a write that continues another is likely to be continued itself.
        let continues = self.run.end == blocks.start;
        self.run = if continues {
            self.run.start
        } else {
            blocks.start
        }..blocks.end;
        let long = self.inner.plan.style == Style::LsRaid || length(&self.run) >= STREAM_BLOCKS;
        // A degraded write can fail, and its client should be the one to hear of it.
        let whole = if continues && long && self.inner.members.lost() == 0 {
            self.waits_from(blocks.end).max(blocks.start)
        } else {
            blocks.end
        };
        if whole > blocks.start {
            if self.gathered.is_empty() {
                self.send(blocks.start, part(blocks.start, whole))?;
            } else {
                self.gathered.extend_from_slice(part(blocks.start, whole));
                self.drain()?;
            }
            self.gathered_at = whole;
        }
        self.gathered.extend_from_slice(part(whole, blocks.end));
        Ok(())
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        self.drain()?;
        match self.write_edges(&blocks, |_| &[]) {
            striped if striped.is_empty() => Ok(()),
            striped => self.inner.zero(striped),
        }
    }

    fn flush(&mut self) -> IoResult {
        self.drain()?;
        self.gathered.shrink_to_fit();
        self.inner.flush()
    }

    fn checkpoint(&mut self) -> IoResult {
        self.drain()?;
        self.inner.checkpoint()
    }

    fn needs_repair(&self) -> bool {
        self.inner.needs_repair()
    }

    fn repair(&mut self) -> IoResult {
        self.inner.repair()
    }

    fn extent(&self) -> u64 {
        self.inner.extent()
    }

    fn rebuild(&mut self, slot: Slot, cursor: u64) -> IoResult<u64> {
        self.inner.rebuild(slot, cursor)
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        self.inner.scrub(cursor, findings)
    }

    fn journal_damage(&self) -> u64 {
        self.inner.journal_damage()
    }

    fn used(&self) -> u64 {
        self.inner.used()
    }
}
