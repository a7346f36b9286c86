//! The zone state machine of ZBC and ZAC.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::FxHashSet;
use zbc_sys::{
    DomainControls, DomainId, Lba, Model, SenseCode, Zone, ZoneCondition, ZoneKind, ZoneOp,
};

use crate::device::Refusal;
use crate::domains::Realms;
use crate::geometry::Geometry;

/// The conditions that commands move a zone through, numbered as in an image.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Empty = 0,
    Implicit = 1,
    Explicit = 2,
    Closed = 3,
    Full = 4,
}

/// One zone with a write pointer. It packs into 64 bits, all zero when empty or inactive.
///
/// A partly written sequential-or-before zone is reported as open, but is kept as closed: it takes
/// no open slot, and a loss of power does not change it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ZoneState {
    /// Blocks that hold data, from the zone's floor. Finishing a zone does not raise it.
    pub written: u64,
    pub phase: Phase,
    pub non_sequential: bool,
}

impl ZoneState {
    pub const EMPTY: Self = Self {
        written: 0,
        phase: Phase::Empty,
        non_sequential: false,
    };
    const PHASE_SHIFT: u32 = 48;
    const NON_SEQUENTIAL: u64 = 1 << 56;

    #[inline]
    pub fn pack(self) -> u64 {
        self.written
            | (self.phase as u64) << Self::PHASE_SHIFT
            | (u64::from(self.non_sequential) * Self::NON_SEQUENTIAL)
    }

    #[inline]
    pub fn unpack(bits: u64) -> Self {
        let phase = match (bits >> Self::PHASE_SHIFT) as u8 {
            0 => Phase::Empty,
            1 => Phase::Implicit,
            2 => Phase::Explicit,
            3 => Phase::Closed,
            _ => Phase::Full,
        };
        let written = bits & ((1 << Self::PHASE_SHIFT) - 1);
        Self {
            written,
            phase,
            non_sequential: bits & Self::NON_SEQUENTIAL != 0,
        }
    }

    pub fn with(self, phase: Phase) -> Self {
        Self { phase, ..self }
    }

    /// The state after giving up an open slot.
    pub fn closed(self) -> Self {
        match self.phase {
            Phase::Implicit | Phase::Explicit if self.written == 0 => self.with(Phase::Empty),
            Phase::Implicit | Phase::Explicit => self.with(Phase::Closed),
            _ => self,
        }
    }
}

/// What an image's zone table does not know yet.
#[derive(Debug, Clone, Default)]
pub(crate) struct Unsaved {
    /// Blocks of the table.
    pub blocks: BTreeSet<usize>,
    /// Zones whose saved pointer may still cover the data from before a reset.
    pub resets: FxHashSet<usize>,
}

#[derive(Debug, Clone)]
pub(crate) struct Zones {
    geometry: Geometry,
    /// Each zone's state, and after them the entries of [`Realms`].
    packed: Vec<u64>,
    /// The implicitly open zones in order, kept only under an open limit.
    implicit: Vec<usize>,
    explicit: usize,
    pub unsaved: Option<Unsaved>,
}

impl Zones {
    pub fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            packed: vec![0; geometry.entries()],
            implicit: Vec::new(),
            explicit: 0,
            unsaved: None,
        }
    }

    /// Takes over a saved table, unless it holds a state that no command can reach.
    pub fn restore(geometry: Geometry, saved: &[u64]) -> Option<Self> {
        let mut zones = Self::new(geometry);
        let (saved, realms) = saved.split_at(geometry.zones);
        zones.packed[geometry.zones..].copy_from_slice(realms);
        if zones.realms().is_some_and(|realms| !realms.is_sound()) {
            return None;
        }
        for (zone, &bits) in saved.iter().enumerate().filter(|&(_, &bits)| bits != 0) {
            let state = ZoneState::unpack(bits);
            if zones.describe(zone).write_pointer.is_none() || state.pack() != bits {
                return None;
            }
            let room = geometry.end(zone) - geometry.floor(zone);
            let sound = match state.phase {
                Phase::Empty => false,
                Phase::Full => state.written <= room,
                _ => state.written < room,
            };
            if !sound {
                return None;
            }
            zones.set(zone, state);
        }
        zones.unsaved = Some(Unsaved::default());
        Some(zones)
    }

    pub fn packed(&self) -> &[u64] {
        &self.packed
    }

    #[inline]
    pub fn realms(&self) -> Option<Realms<'_>> {
        self.geometry.domains.as_ref().map(|plan| Realms {
            plan,
            entries: &self.packed[self.geometry.zones..],
        })
    }

    /// Activates a realm, whose zones must be empty.
    pub fn set_realm(&mut self, realm: usize, domain: DomainId) {
        self.set_entry(self.geometry.zones + realm, Realms::realm_entry(domain));
    }

    pub fn set_controls(&mut self, controls: DomainControls) {
        if let Some(entry) = self.realms().map(|realms| realms.controls_entry(controls)) {
            self.set_entry(self.packed.len() - 1, entry);
        }
    }

    #[inline]
    fn set_entry(&mut self, index: usize, entry: u64) {
        self.packed[index] = entry;
        if let Some(unsaved) = &mut self.unsaved {
            unsaved
                .blocks
                .insert(index / crate::image::ENTRIES_PER_BLOCK);
        }
    }

    #[inline]
    pub fn get(&self, zone: usize) -> ZoneState {
        ZoneState::unpack(self.packed[zone])
    }

    #[inline]
    pub fn set(&mut self, zone: usize, new: ZoneState) {
        let old = self.get(zone);
        self.set_entry(zone, new.pack());
        if let Some(unsaved) = &mut self.unsaved
            && new.written < old.written
        {
            unsaved.resets.insert(zone);
        }
        if old.phase == new.phase {
            return;
        }
        self.explicit += usize::from(new.phase == Phase::Explicit);
        self.explicit -= usize::from(old.phase == Phase::Explicit);
        if self.geometry.max_open.is_some()
            && (old.phase == Phase::Implicit || new.phase == Phase::Implicit)
        {
            match self.implicit.binary_search(&zone) {
                Ok(place) => drop(self.implicit.remove(place)),
                Err(place) => self.implicit.insert(place, zone),
            }
        }
    }

    /// The first block of a sequential zone that holds no data.
    #[inline]
    pub fn data_end(&self, zone: usize) -> u64 {
        self.geometry.floor(zone) + self.get(zone).written
    }

    pub fn describe(&self, zone: usize) -> Zone {
        let (geometry, state) = (&self.geometry, self.get(zone));
        let kind = geometry.kind(zone);
        let condition = match state.phase {
            _ if self.realms().is_some_and(|it| it.is_inactive(zone)) => ZoneCondition::Inactive,
            _ if !kind.has_pointer() => ZoneCondition::NotWritePointer,
            Phase::Closed if kind == ZoneKind::SequentialOrBefore => ZoneCondition::ImplicitOpen,
            Phase::Empty => ZoneCondition::Empty,
            Phase::Implicit => ZoneCondition::ImplicitOpen,
            Phase::Explicit => ZoneCondition::ExplicitOpen,
            Phase::Closed => ZoneCondition::Closed,
            Phase::Full => ZoneCondition::Full,
        };
        let start = geometry.start(zone);
        let mut described = Zone::new(kind, condition, Lba(start), geometry.end(zone) - start);
        described.write_pointer = condition.has_pointer().then(|| Lba(self.data_end(zone)));
        described.non_sequential = state.non_sequential;
        described
    }

    /// Checks a read that starts in `zone`.
    #[inline]
    pub fn check_read(
        &self,
        zone: usize,
        range: &Range<u64>,
        mut unrestricted: bool,
    ) -> Result<(), Refusal> {
        let geometry = &self.geometry;
        if geometry.model != Model::HostManaged {
            return Ok(());
        }
        if let Some(realms) = self.realms() {
            (realms.check_read(self, geometry, range)).map_err(|code| self.refusal(zone, code))?;
            unrestricted = realms.controls().unrestricted_reads
                || geometry.kind(zone) != ZoneKind::SequentialRequired;
        }
        let code = if zone < geometry.conventional {
            (range.end > geometry.start(geometry.conventional))
                .then_some(SenseCode::READ_INVALID_DATA)
        } else if unrestricted {
            None
        } else if range.end > geometry.end(zone) {
            Some(SenseCode::READ_BOUNDARY)
        } else {
            let unwritten = self.get(zone).phase != Phase::Full && range.end > self.data_end(zone);
            unwritten.then_some(SenseCode::READ_INVALID_DATA)
        };
        code.map_or(Ok(()), |code| Err(self.refusal(zone, code)))
    }

    /// Checks a write that starts in `zone`.
    #[inline]
    pub fn check_write(&self, zone: usize, range: &Range<u64>) -> Result<(), Refusal> {
        let geometry = &self.geometry;
        if geometry.model != Model::HostManaged {
            return Ok(());
        }
        if let Some(realms) = self.realms() {
            (realms.check_write(self, geometry, range)).map_err(|code| self.refusal(zone, code))?;
            if !self.takes_slot(zone) {
                return Ok(());
            }
        }
        if range.end > geometry.end(zone.max(geometry.conventional.saturating_sub(1))) {
            return Err(self.refusal(zone, SenseCode::WRITE_BOUNDARY));
        }
        if zone < geometry.conventional {
            return Ok(());
        }
        let phase = self.get(zone).phase;
        if phase == Phase::Full {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        if range.start != self.data_end(zone) || !geometry.is_aligned(range.end) {
            return Err(self.refusal(zone, SenseCode::UNALIGNED_WRITE));
        }
        self.check_slots(usize::from(matches!(phase, Phase::Empty | Phase::Closed)))
    }

    /// A refusal that names the zone's write pointer.
    #[cold]
    fn refusal(&self, zone: usize, code: SenseCode) -> Refusal {
        Refusal::Sense(
            code,
            self.describe(zone).write_pointer.map(|pointer| pointer.0),
        )
    }

    /// Whether a zone with a write pointer counts against the open limit.
    #[inline]
    fn takes_slot(&self, zone: usize) -> bool {
        self.geometry.kind(zone) != ZoneKind::SequentialOrBefore
    }

    /// Whether `wanted` more zones can be open. Implicitly open ones give way.
    #[inline]
    fn check_slots(&self, wanted: usize) -> Result<(), Refusal> {
        match self.geometry.max_open {
            Some(limit) if wanted > 0 && self.explicit + wanted > limit => {
                Err(SenseCode::NO_ZONE_RESOURCES.into())
            }
            _ => Ok(()),
        }
    }

    /// Frees a slot if none is free, by closing the lowest implicitly open zone.
    fn make_room(&mut self) {
        let full = self
            .geometry
            .max_open
            .is_some_and(|limit| self.explicit + self.implicit.len() >= limit);
        if full && let Some(&zone) = self.implicit.first() {
            self.set(zone, self.get(zone).closed());
        }
    }

    /// Records a checked write that lies within one sequential zone.
    #[inline]
    pub fn advance(&mut self, zone: usize, range: &Range<u64>) {
        let mut state = self.get(zone);
        let floor = self.geometry.floor(zone);
        if self.takes_slot(zone) {
            if matches!(state.phase, Phase::Empty | Phase::Closed) {
                self.make_room();
                state.phase = Phase::Implicit;
            }
            state.non_sequential |= range.start != floor + state.written;
        } else if state.phase == Phase::Empty {
            state.phase = Phase::Closed;
        }
        state.written = state.written.max(range.end - floor);
        if range.end == self.geometry.end(zone) {
            state.phase = Phase::Full;
        }
        self.set(zone, state);
    }

    /// The zones among `zones` that `op` changes, or why it must fail. With `all` set, the
    /// standard leaves more zones alone.
    pub fn select(
        &self,
        op: ZoneOp,
        zones: impl Iterator<Item = usize> + Clone,
        all: bool,
    ) -> Result<Selection, Refusal> {
        let selection = Selection { op, all };
        let phases = zones
            .filter(|&zone| self.takes_slot(zone))
            .map(|zone| self.get(zone).phase)
            .filter(|&phase| selection.covers(phase));
        let mut unopened = phases
            .clone()
            .filter(|phase| matches!(phase, Phase::Empty | Phase::Closed));
        self.check_slots(match op {
            ZoneOp::Open => phases.count(),
            // A zone passes through an open condition on its way to full.
            ZoneOp::Finish if !all => usize::from(unopened.next().is_some()),
            _ => 0,
        })?;
        Ok(selection)
    }

    /// Changes a zone that the selection covers.
    pub fn apply(&mut self, Selection { op, all }: Selection, zone: usize) {
        let state = self.get(zone);
        let passes_open = op == ZoneOp::Open || (op == ZoneOp::Finish && !all);
        if passes_open
            && self.takes_slot(zone)
            && matches!(state.phase, Phase::Empty | Phase::Closed)
        {
            self.make_room();
        }
        let new = match op {
            ZoneOp::Open => state.with(Phase::Explicit),
            ZoneOp::Finish => state.with(Phase::Full),
            ZoneOp::Reset => ZoneState::EMPTY,
            ZoneOp::Sequentialize => ZoneState {
                non_sequential: false,
                ..state
            },
            _ => state.closed(),
        };
        self.set(zone, new);
    }

    /// No zone stays open without power.
    pub fn close_all(&mut self) {
        for zone in self.geometry.conventional..self.geometry.zones {
            let state = self.get(zone);
            if state != state.closed() {
                self.set(zone, state.closed());
            }
        }
    }
}

/// A zone command that has passed its checks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Selection {
    op: ZoneOp,
    all: bool,
}

impl Selection {
    pub fn covers(self, phase: Phase) -> bool {
        match (self.op, phase) {
            (ZoneOp::Open, Phase::Empty | Phase::Implicit) | (ZoneOp::Finish, Phase::Empty) => {
                !self.all
            }
            (ZoneOp::Open, Phase::Closed)
            | (ZoneOp::Close, Phase::Implicit | Phase::Explicit)
            | (ZoneOp::Finish, Phase::Implicit | Phase::Explicit | Phase::Closed) => true,
            (ZoneOp::Reset | ZoneOp::Sequentialize, phase) => phase != Phase::Empty,
            _ => false,
        }
    }
}
