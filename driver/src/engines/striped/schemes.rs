//! The striped schemes: each is a layout over a kind of member store.

use serde::{Deserialize, Serialize};

use super::store::{Policy, Store};
use crate::base::units::{BLOCK_BYTES, DriveBlock, MAX_BLOCKS, MemberBlock};
use crate::member::{Fault, Footprint, Member, Outline};
use crate::storage::journal::JournalArea;
use crate::storage::layout::{Layout, Parity};
use crate::storage::request::{Planned, Request, blocks_option, invalid};

/// Rows in a stripe on ordinary disks: the 1 MiB track of the FT-RAID paper.
const TRACK_ROWS: u64 = 256;
const DEFAULT_GROUP_CHUNK: u64 = 16;
/// The index of a buffer is held in memory, so its size is limited: 1 GiB by default, 16 at most.
const DEFAULT_BUFFER_LIMIT: u64 = 1 << 18;
const BUFFER_LIMIT: u64 = 1 << 22;
/// An ordinary disk tracks what is written in at most about this many bands.
const DIRECT_BANDS: u64 = 1 << 20;
/// The most that one record about a band, a buffer slot or a range takes in a snapshot.
const RECORD_BYTES: u64 = 20;
/// The most blocks in a sync log. More would make the write that empties it wait longer.
const SYNC_LOG_LIMIT: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StripedPlan {
    pub layout: Layout,
    pub rows: u64,
    /// Member blocks in a band: the unit of rewriting, of discarding and of tracking what is written.
    pub band: u64,
    pub journal: JournalArea,
    pub store: StoreKind,
    pub style: Style,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum StoreKind {
    /// Written in place, after the journal.
    Direct,
    /// Home bands in zones, behind a buffer of `slots` blocks after the journal.
    Conventional { slots: u64, policy: Policy },
    /// Home bands in zones, behind an FT-buffer in the last `bands` zones.
    Ft { bands: u64 },
    /// The same, but only the upper level stays in those zones. Lower bands move like home bands.
    Pack { bands: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Style {
    /// Updates parity in whichever way reads less.
    Plain,
    /// Always reads old data and parity, and lets other groups sleep.
    SRaid,
    /// The same, but gathers writes, reads parity ahead and never reads what was not written.
    LsRaid,
    /// Plain, with a [sync log](super::sync_log).
    Logged,
}

impl Style {
    pub fn is_plain(self) -> bool {
        matches!(self, Self::Plain | Self::Logged)
    }
}

impl StripedPlan {
    pub fn bands(&self) -> u64 {
        self.rows.div_ceil(self.band)
    }

    /// Volume blocks in the same band of every member.
    pub fn group(&self) -> u64 {
        self.band * self.layout.data_members()
    }

    /// Blocks at the start of each band that lie on a free track.
    pub fn free_track(&self) -> u64 {
        u64::from(self.layout.parity == Parity::FreeTrack) * self.layout.track
    }

    pub fn buffer_blocks(&self) -> u64 {
        match self.store {
            StoreKind::Direct => 0,
            StoreKind::Conventional { slots, .. } => slots,
            StoreKind::Ft { bands } | StoreKind::Pack { bands } => bands * self.band,
        }
    }

    /// The bands of an FT-buffer, or 0.
    pub fn buffer_bands(&self) -> u64 {
        match self.store {
            StoreKind::Ft { bands } | StoreKind::Pack { bands } => bands,
            _ => 0,
        }
    }

    /// Gives a scheme with an FT-buffer its sync log.
    pub fn add_sync_log(&mut self) {
        if self.buffer_bands() > 0 {
            self.style = Style::Logged;
        }
    }

    /// How many blocks the sync log holds. In a snapshot they take the room of LS-RAID's edges, and
    /// up to three quarters of what [`journal`] leaves for commits.
    pub fn sync_log_blocks(&self) -> u64 {
        if self.style != Style::Logged {
            return 0;
        }
        let bytes = self.journal.bytes() / 4 + 2 * BLOCK_BYTES;
        (bytes / (BLOCK_BYTES + RECORD_BYTES)).min(SYNC_LOG_LIMIT)
    }

    pub fn needs_third_version(&self) -> bool {
        self.style == Style::Logged || matches!(self.store, StoreKind::Pack { .. })
    }

    /// A shingled block's band, and its place in that band's zone.
    pub fn split(&self, block: MemberBlock) -> (u64, u64) {
        (block.0 / self.band, block.0 % self.band - self.free_track())
    }

    /// The inverse of [`Self::split`].
    pub fn join(&self, band: u64, offset: u64) -> MemberBlock {
        MemberBlock(band * self.band + self.free_track() + offset)
    }

    pub fn format(&self, member: &Member, prefilled: bool) -> Result<(), Fault> {
        Store::format(member, self, prefilled)
    }

    pub fn is_valid(&self, plan: &Outline) -> bool {
        let (layout, footprint) = (&self.layout, &plan.footprint);
        let sane = layout.members == plan.members as u64
            && layout.data_members() == plan.data_members()
            && layout.is_valid()
            && self.journal.is_valid()
            && (1..MAX_BLOCKS).contains(&self.rows)
            && (1..1 << 23).contains(&self.band)
            && self.rows.is_multiple_of(layout.track)
            && plan.capacity == self.rows * layout.data_members()
            && (!self.style.is_plain() || self.band.is_multiple_of(layout.track))
            && (self.style.is_plain() || self.store == StoreKind::Direct)
            && (self.style != Style::Logged || self.buffer_bands() > 0)
            && self.free_track() == footprint.free_track;
        let after_journal =
            |blocks: u64| self.journal.end() + blocks <= DriveBlock(footprint.conventional);
        let banded = |buffer_bands: u64| {
            self.band == layout.track * layout.members
                && self.rows.is_multiple_of(self.band)
                && footprint.zone_blocks == self.band - self.free_track()
                && self.bands() + 2 + buffer_bands <= footprint.zones
        };
        sane && match self.store {
            StoreKind::Direct => self.free_track() == 0 && after_journal(self.rows),
            StoreKind::Conventional { slots, .. } => {
                (1..=BUFFER_LIMIT).contains(&slots) && after_journal(slots) && banded(0)
            }
            StoreKind::Ft { bands } | StoreKind::Pack { bands } => {
                (1..=2 * BUFFER_LIMIT / self.band).contains(&bands)
                    && self.free_track() > 0
                    && after_journal(0)
                    && banded(bands)
            }
        }
    }
}

pub(crate) fn ft_raid(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    ft_buffered(&request, |bands| StoreKind::Ft { bands })
}

pub(crate) fn ft_pack(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    ft_buffered(&request, |bands| StoreKind::Pack { bands })
}

fn ft_buffered(
    request: &Request<'_>,
    store: fn(u64) -> StoreKind,
) -> Planned<(Outline, StripedPlan)> {
    let layout = ft_mapping(request)?;
    let band = layout.track * layout.members;
    // With fewer bands the upper level is smaller than one lower band, so that FT-GC leaves part of
    // each empty. By default, small drives give up to 4% of their zones to avoid that.
    let least = (layout.members - 1).min(request.zones / 25).max(2);
    let bands = match buffer_option(request)? {
        Some(blocks) => ((blocks + band / 2) / band).max(1),
        None => (default_buffer(request) * 5 / 3 / band).max(least),
    };
    banded(request, layout, store(bands))
}

pub(crate) fn ft_fifo(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    buffered(&request, ft_mapping(&request)?, fifo(&request))
}

pub(crate) fn ft_most(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    buffered(&request, ft_mapping(&request)?, Policy::Most)
}

pub(crate) fn smr_raid5(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    let track = request.zone_blocks / request.members as u64;
    if track == 0 {
        return Err(invalid(
            "`smr-raid5` needs zones of at least 4 KiB for each drive",
        ));
    }
    buffered(
        &request,
        ungrouped(&request, Parity::Rotating, track),
        fifo(&request),
    )
}

pub(crate) fn raid5(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    plain(&request, Parity::Rotating, request.chunk(1)?)
}

pub(crate) fn raid0(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    plain(&request, Parity::None, 1)
}

pub(crate) fn s_raid4(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    grouped(&request, Parity::Fixed, Style::SRaid)
}

pub(crate) fn s_raid5(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    grouped(&request, Parity::Rotating, Style::SRaid)
}

pub(crate) fn ls_raid4(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    grouped(&request, Parity::Fixed, Style::LsRaid)
}

pub(crate) fn ls_raid5(request: Request<'_>) -> Planned<(Outline, StripedPlan)> {
    grouped(&request, Parity::Rotating, Style::LsRaid)
}

fn ungrouped(request: &Request<'_>, parity: Parity, track: u64) -> Layout {
    Layout {
        members: request.members as u64,
        parity,
        track,
        chunk: 1,
        group: request.data_members(),
    }
}

fn ft_mapping(request: &Request<'_>) -> Planned<Layout> {
    let (members, tracks) = (request.members as u64, request.tracks_per_band);
    if members != tracks || request.zone_blocks < (members - 1) * request.free_track {
        return Err(invalid(format!(
            "`{}` needs as many drives as a band has tracks, and these are {members} drives \
             with {tracks} tracks a band: change one of the two, or use `--scheme log`",
            request.scheme
        )));
    }
    Ok(ungrouped(request, Parity::FreeTrack, request.free_track))
}

fn fifo(request: &Request<'_>) -> Policy {
    if request.options.fifo_in_place {
        Policy::FifoInPlace
    } else {
        Policy::Fifo
    }
}

fn buffer_option(request: &Request<'_>) -> Planned<Option<u64>> {
    blocks_option("buffer", request.options.buffer_bytes, BUFFER_LIMIT)
}

fn default_buffer(request: &Request<'_>) -> u64 {
    (request.zones * request.zone_blocks / 100).clamp(16, DEFAULT_BUFFER_LIMIT)
}

fn buffered(
    request: &Request<'_>,
    layout: Layout,
    policy: Policy,
) -> Planned<(Outline, StripedPlan)> {
    let half_the_space = (request.end.0.saturating_sub(request.start.0) / 2).max(1);
    let slots = buffer_option(request)?.unwrap_or(default_buffer(request).min(half_the_space));
    banded(request, layout, StoreKind::Conventional { slots, policy })
}

/// Room for the largest snapshot, and half as much again for commits.
fn journal(start: DriveBlock, rows: u64, entries: u64) -> JournalArea {
    let lost_ranges = (rows / 4).min(1 << 19);
    let edge_blocks = 4 * BLOCK_BYTES;
    JournalArea::holding(
        start,
        (entries + lost_ranges) * RECORD_BYTES * 3 / 2 + edge_blocks,
    )
}

fn banded(
    request: &Request<'_>,
    layout: Layout,
    store: StoreKind,
) -> Planned<(Outline, StripedPlan)> {
    let band = layout.track * layout.members;
    let (buffer_bands, slots) = match store {
        StoreKind::Ft { bands } | StoreKind::Pack { bands } => (bands, 0),
        StoreKind::Conventional { slots, .. } => (0, slots),
        StoreKind::Direct => (0, 0),
    };
    // A rewrite and a sequential stream each need a band. More make commits rarer.
    let spare = 2 + (request.zones / 512).min(14);
    let available = request.zones.saturating_sub(spare + buffer_bands);
    let bands = request.take(available, band * layout.data_members())?;
    let rows = bands * band;
    let plan = StripedPlan {
        layout,
        rows,
        band,
        journal: journal(request.start, rows, 2 * bands + slots + buffer_bands * band),
        store,
        style: Style::Plain,
    };
    request.check_conventional(plan.journal.end() + slots)?;
    // Bands fill their zones, and a member needs one that is not full to notice a loss of power.
    let left_empty = u64::from(spare > 2 && !request.is_simulated);
    let footprint = Footprint {
        conventional: plan.journal.end().0 + slots,
        zones: (bands + spare + buffer_bands).min(request.zones - left_empty),
        zone_blocks: band - plan.free_track(),
        free_track: plan.free_track(),
    };
    Ok((
        request.outline(rows * layout.data_members(), footprint),
        plan,
    ))
}

fn plain(request: &Request<'_>, parity: Parity, chunk: u64) -> Planned<(Outline, StripedPlan)> {
    let track = (request.end.0 / 32)
        .clamp(1, TRACK_ROWS)
        .next_multiple_of(chunk);
    direct(request, Style::Plain, track, |_| Layout {
        chunk,
        ..ungrouped(request, parity, track)
    })
}

fn grouped(request: &Request<'_>, parity: Parity, style: Style) -> Planned<(Outline, StripedPlan)> {
    let (chunk, members) = (request.chunk(DEFAULT_GROUP_CHUNK)?, request.members as u64);
    let group = request.options.group_size.unwrap_or(2) as u64;
    if !(1..members).contains(&group) {
        let most = members - 1;
        return Err(invalid(format!(
            "a group has from 1 to {most} of these disks, not {group}"
        )));
    }
    let (stripes, lines) = match (parity, request.options.stripe_group) {
        (Parity::Fixed, _) => (1, None),
        (_, None) => (members, None),
        (_, Some(lines)) if (1..1 << 28).contains(&lines) => (1, Some(lines)),
        _ => return Err(invalid("a stripe group has from 1 to 268,435,455 stripes")),
    };
    direct(request, style, chunk * lines.unwrap_or(stripes), |rows| {
        Layout {
            members,
            parity,
            track: lines.map_or(rows / stripes, |lines| lines * chunk),
            chunk,
            group,
        }
    })
}

/// Plans for ordinary disks, with a multiple of `grain` rows.
fn direct(
    request: &Request<'_>,
    style: Style,
    grain: u64,
    layout: impl Fn(u64) -> Layout,
) -> Planned<(Outline, StripedPlan)> {
    let blocks = request.end.0;
    let track = if style == Style::Plain {
        grain
    } else {
        (blocks / 32).clamp(1, TRACK_ROWS)
    };
    let band = track * blocks.div_ceil(track * DIRECT_BANDS);
    let journal = journal(request.start, blocks, blocks / band);
    let available = blocks.saturating_sub(journal.end().0) / grain;
    let rows = grain * request.take(available, grain * request.data_members())?;
    let plan = StripedPlan {
        layout: layout(rows),
        rows,
        band,
        journal,
        store: StoreKind::Direct,
        style,
    };
    let footprint = Footprint {
        conventional: journal.end().0 + rows,
        ..Footprint::default()
    };
    Ok((
        request.outline(rows * request.data_members(), footprint),
        plan,
    ))
}
