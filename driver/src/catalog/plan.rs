//! An array's plan, which is kept in its superblocks. Only that of `log` of format 3 or 4 ever changes.

use std::num::NonZeroUsize;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::scheme::Scheme;
use crate::base::error::IoResult;
use crate::base::frame;
use crate::base::policy::SharedPolicies;
use crate::base::sections::Sections;
use crate::base::units::Slot;
use crate::engines::{cache, ha_raid, log, ring, striped};
use crate::member::superblock::{Contents, Superblock};
use crate::member::{Disk, Fault, Footprint, Geometry, MAX_MEMBERS, Member, Members, Outline};
use crate::storage::adapter::Adapter;
use crate::storage::engine::Engine;
use crate::storage::request::{Planned, Request, invalid};
use crate::storage::shape::{Change, Origin, Shape, ShapeRequest};
use crate::storage::sheet::Slots;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub scheme: Scheme,
    pub outline: Outline,
    engine: EnginePlan,
    cache: Option<cache::CachePlan>,
    #[serde(skip)]
    pub policies: SharedPolicies,
}

/// Superblocks hold positions in this list, so new engines go at its end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum EnginePlan {
    Striped(striped::StripedPlan),
    HaRaid(ha_raid::LogPlan),
    Ring(ring::RingPlan),
    Log(log::LogPlan),
}

impl Plan {
    /// Plans an array of a scheme, with its write cache if it is to have one.
    pub fn new(
        scheme: Scheme,
        format: Option<u32>,
        mut request: Request<'_>,
        cache_devices: &[(&Disk, &Geometry)],
    ) -> Planned<Self> {
        let asked = request.options.cache_bytes.is_some() || !cache_devices.is_empty();
        let cache = if scheme == Scheme::PRAID5 || (asked && scheme.uses("cache")) {
            Some(cache::plan(&mut request, cache_devices)?)
        } else if cache_devices.is_empty() {
            None
        } else {
            return Err(invalid(format!("`{scheme}` cannot use a cache device")));
        };
        let wants_own_engine = scheme == Scheme::LOG && format != Some(frame::FIRST_VERSION);
        let own = wants_own_engine
            .then(|| log::plan(&request, format.is_some() || request.options.use_all))
            .transpose()?;
        let (outline, mut engine) = match own.flatten() {
            Some((outline, mut plan)) => {
                // Format 4 has no way to say that a simulation starts full.
                if format != Some(frame::THIRD_VERSION) && !outline.prefilled {
                    plan.mark = Some(crate::base::random_uuid().into_bytes());
                }
                (outline, EnginePlan::Log(plan))
            }
            None if request.options.use_all => {
                return Err(invalid(
                    "only `log` of format 3 or 4 can use all of unequal drives",
                ));
            }
            None => scheme.plan(request)?,
        };
        if let EnginePlan::Striped(plan) = &mut engine
            && format != Some(frame::MOVING_TRACKS_VERSION)
        {
            plan.add_sync_log();
        }
        let plan = Self {
            scheme,
            outline,
            engine,
            cache,
            policies: SharedPolicies::default(),
        };
        if !plan.is_valid() {
            return Err(invalid(
                "the array would exceed the format's limits, such as 4 PiB in all",
            ));
        }
        match format {
            Some(frame::FOURTH_VERSION) if plan.outline.prefilled && plan.elastic().is_some() => {
                Ok(plan)
            }
            Some(format) if format != plan.version() => Err(invalid(format!(
                "`{scheme}` cannot have format {format} on these drives, but it can have format {}",
                plan.version()
            ))),
            _ => Ok(plan),
        }
    }

    /// The aligned runs of volume blocks that zeroing frees without writing.
    pub fn discard_grain(&self) -> u64 {
        match &self.engine {
            EnginePlan::Striped(striped) => striped.group(),
            EnginePlan::HaRaid(_) | EnginePlan::Log(_) => 1,
            EnginePlan::Ring(ring) => ring.shape.chunk * self.outline.data_members(),
        }
    }

    /// Whether zeroing frees blocks at all. S-RAID and LS-RAID write zeros over them.
    pub fn discards(&self) -> bool {
        match &self.engine {
            EnginePlan::Striped(striped) => striped.style == striped::schemes::Style::Plain,
            _ => true,
        }
    }

    /// Blocks of data in a full stripe.
    pub fn stripe_blocks(&self) -> u64 {
        let columns = self.outline.data_members();
        match &self.engine {
            EnginePlan::Striped(striped) => striped.layout.chunk * striped.layout.group,
            EnginePlan::HaRaid(log) => log.height * columns,
            EnginePlan::Ring(ring) => ring.shape.chunk * columns,
            EnginePlan::Log(log) => log.stripe_blocks(&self.outline),
        }
    }

    /// Blocks in each member's conventional buffer or FT-buffer.
    pub fn buffer_blocks(&self) -> u64 {
        match &self.engine {
            EnginePlan::Striped(striped) => striped.buffer_blocks(),
            _ => 0,
        }
    }

    /// Blocks in the persistent write cache.
    pub fn cache_blocks(&self) -> u64 {
        self.cache.as_ref().map_or(0, |cache| cache.slots)
    }

    /// Room for data that a log or ring keeps from the volume.
    pub fn spare_blocks(&self) -> u64 {
        let (outline, footprint) = (&self.outline, &self.outline.footprint);
        let room = footprint.zones * footprint.zone_blocks * outline.data_members();
        match &self.engine {
            EnginePlan::Striped(_) => 0,
            EnginePlan::Log(plan) => plan.room(outline).saturating_sub(outline.capacity),
            _ => room.saturating_sub(outline.capacity),
        }
    }

    pub fn footprint_of(&self, slot: Slot) -> Footprint {
        match &self.cache {
            Some(cache) if slot.0 >= self.outline.members => cache.device_footprint(),
            _ => self.outline.footprint,
        }
    }

    /// Says what a drive lacks, if it cannot fill a slot.
    pub fn check(&self, slot: Slot, geometry: &Geometry) -> Result<(), String> {
        match &self.engine {
            EnginePlan::Log(plan) => plan.check(&self.outline, slot, geometry),
            _ => geometry.check(&self.footprint_of(slot)),
        }
    }

    /// Blocks of the drive in a slot that a change of shape could put to use.
    pub fn unused(&self, slot: Slot, geometry: &Geometry) -> Option<u64> {
        Some(self.elastic()?.unused(&self.outline, slot, geometry))
    }

    /// See [`crate::Simulation::map_scale`].
    pub fn scale_map(&mut self, scale: Option<NonZeroUsize>) {
        if let EnginePlan::Log(plan) = &mut self.engine {
            plan.map_scale = scale;
        }
    }

    pub fn elastic(&self) -> Option<&log::LogPlan> {
        match &self.engine {
            EnginePlan::Log(plan) => Some(plan),
            _ => None,
        }
    }

    /// `None` unless the array can change its shape, and take back a member that was away.
    pub fn shape(&self) -> Option<&Shape> {
        Some(&self.elastic()?.shape)
    }

    /// The outline, with what it does not keep on the drives.
    pub fn whole_outline(&self) -> Outline {
        Outline {
            replaced: self.change().and_then(|change| change.replaced),
            ..self.outline
        }
    }

    /// Whether the member in a slot is being emptied.
    pub fn is_leaving(&self, slot: Slot) -> bool {
        self.shape().is_some_and(|it| it.leaving.has(slot))
    }

    /// The change of shape that is under way.
    pub fn change(&self) -> Option<Change> {
        self.elastic()?.change
    }

    /// Whether both can be plans of one array, at any times in its life.
    pub fn is_kin(&self, other: &Self) -> bool {
        let pair = self.elastic().zip(other.elastic());
        pair.map_or(self == other, |(ours, theirs)| ours.is_kin(theirs))
    }

    /// The plan under which data is moved to fulfil a request, or why that cannot be done.
    pub fn reshaped(&self, request: &ShapeRequest) -> Result<Self, String> {
        let plan = self.elastic().ok_or_else(|| self.why_rigid())?;
        let plan = self.with(plan.reshaped(&self.outline, request)?);
        let refusal = "the array would exceed the format's limits, such as 4 PiB in all";
        plan.is_valid().then_some(plan).ok_or(refusal.into())
    }

    /// Why an array without a [`Self::shape`] cannot change it.
    pub fn why_rigid(&self) -> String {
        format!(
            "this is `{}` of format {}, which gives every drive a fixed place in every stripe. Only \
             `log` of format 3 or 4 can change its drives, size or parity: copy the volume to such an array",
            self.scheme,
            self.version()
        )
    }

    /// Where the change under way has started from, or else where the next one will.
    pub fn origin(&self) -> Option<Origin> {
        Some(self.elastic()?.origin(&self.outline))
    }

    /// Whether an earlier release has begun the change, and has kept no record of its origin.
    pub fn lacks_origin(&self) -> bool {
        self.elastic()
            .is_some_and(|it| it.change.is_some() && it.origin.is_none())
    }

    /// The members that have come with the change under way.
    pub fn newcomers(&self) -> Slots {
        self.elastic()
            .map(|it| it.newcomers(&self.outline))
            .unwrap_or_default()
    }

    /// The plan that leads back to the origin of the change under way, if that is known.
    pub fn turned_back(&self) -> Option<Self> {
        Some(self.with(self.elastic()?.turned_back(&self.outline)?)).filter(Self::is_valid)
    }

    /// The plan once a change has moved all its data.
    pub fn finished(&self, shortfall: u64) -> Option<Self> {
        Some(self.with(self.elastic()?.finished(&self.outline, shortfall)))
    }

    /// The same plan in format 4, for an array with this UUID. `None` if it cannot have that format.
    pub fn upgraded(&self, array: [u8; 16]) -> Option<Self> {
        let mut plan = self.elastic().filter(|_| !self.outline.prefilled)?.clone();
        plan.mark.get_or_insert(array);
        Some(self.with((self.outline, plan)))
    }

    fn with(&self, (outline, plan): (Outline, log::LogPlan)) -> Self {
        let engine = EnginePlan::Log(plan);
        Self {
            outline,
            engine,
            ..self.clone()
        }
    }

    /// Writes the engine's empty metadata to a member that is joining.
    pub fn format(&self, slot: Slot, member: &Member, is_new_array: bool) -> Result<(), Fault> {
        if slot.0 >= self.outline.members {
            return Ok(());
        }
        if let Some(cache) = &self.cache {
            cache.ledger.format(member)?;
        }
        match &self.engine {
            EnginePlan::Striped(plan) => {
                plan.format(member, self.outline.prefilled && is_new_array)
            }
            EnginePlan::HaRaid(plan) => plan.ledger.format(member),
            EnginePlan::Ring(plan) => plan.ledger.format(member),
            EnginePlan::Log(plan) => plan.format(&self.outline, member, is_new_array),
        }
    }

    pub fn open(&self, members: &Arc<Members>) -> IoResult<Box<dyn Engine>> {
        let engine = match &self.engine {
            EnginePlan::Striped(plan) => striped::open(members, plan, &self.policies),
            EnginePlan::HaRaid(plan) => Box::new(ha_raid::HaRaid::open(members, plan)?),
            EnginePlan::Log(plan) => {
                return Ok(Box::new(log::Log::open(
                    members,
                    plan,
                    self.policies.clone(),
                )?));
            }
            EnginePlan::Ring(plan) => Box::new(ring::Ring::open(members, plan)?),
        };
        let Some(cache) = &self.cache else {
            return Ok(Box::new(Adapter::new(members, engine)));
        };
        let grouping = match &self.engine {
            EnginePlan::Ring(ring) => cache::Grouping {
                group_rows: ring.shape.stripes * ring.shape.chunk,
                stripe_rows: ring.shape.chunk,
                whole_stripes_first: false,
            },
            _ => cache::Grouping::USUAL,
        };
        let cached = cache::Cached::open(members, cache, engine, grouping)?;
        Ok(Box::new(Adapter::new(members, Box::new(cached))))
    }
}

/// The plan of format 4, which is that of a log.
#[derive(Serialize, Deserialize)]
struct FourthPlan {
    members: usize,
    parity: usize,
    capacity: u64,
    zone_blocks: u64,
    log: log::LogPlan,
    mark: [u8; 16],
}

impl Contents for Plan {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let Outline {
            members,
            parity,
            capacity,
            footprint,
            ..
        } = self.outline;
        match self
            .elastic()
            .and_then(|log| Some((log.clone(), log.mark?)))
        {
            Some((log, mark)) => {
                let zone_blocks = footprint.zone_blocks;
                frame::encode(
                    &mut bytes,
                    &FourthPlan {
                        members,
                        parity,
                        capacity,
                        zone_blocks,
                        log,
                        mark,
                    },
                );
            }
            None => frame::encode(&mut bytes, self),
        }
        bytes
    }

    fn decode(bytes: &[u8], version: u32) -> Option<(Self, &[u8])> {
        if version < frame::FOURTH_VERSION {
            return postcard::take_from_bytes(bytes).ok();
        }
        let (mut stored, rest) = postcard::take_from_bytes::<FourthPlan>(bytes).ok()?;
        stored.log.mark = Some(stored.mark);
        let footprint = Footprint {
            conventional: stored.zone_blocks,
            zones: stored.log.shape.zones.iter().copied().max()?.into(),
            zone_blocks: stored.zone_blocks,
            free_track: 0,
        };
        let outline = Outline {
            members: stored.members,
            parity: stored.parity,
            capacity: stored.capacity,
            prefilled: false,
            footprint,
            replaced: None,
        };
        let plan = Self {
            scheme: Scheme::LOG,
            outline,
            engine: EnginePlan::Log(stored.log),
            cache: None,
            policies: SharedPolicies::default(),
        };
        Some((plan, rest))
    }

    /// Engines can trust a valid plan: every address that it gives lies inside the footprint, and
    /// no sum or product of its numbers overflows.
    fn is_valid(&self) -> bool {
        let outline = &self.outline;
        outline.is_valid()
            && (outline.members <= MAX_MEMBERS || self.elastic().is_some())
            && self.cache.is_none_or(|cache| cache.is_valid(outline))
            && match &self.engine {
                EnginePlan::Striped(plan) => plan.is_valid(outline),
                EnginePlan::HaRaid(plan) => plan.is_valid(outline),
                EnginePlan::Ring(plan) => plan.is_valid(outline),
                EnginePlan::Log(plan) => self.cache.is_none() && plan.is_valid(outline),
            }
    }

    fn store(&self, sections: &mut Sections) {
        self.elastic().inspect(|plan| plan.store(sections));
    }

    fn restore(&mut self, sections: &Sections) {
        if let EnginePlan::Log(plan) = &mut self.engine {
            plan.restore(sections);
        }
    }

    fn slots(&self) -> usize {
        self.outline.members + self.cache.as_ref().map_or(0, |cache| cache.devices)
    }

    fn version(&self) -> u32 {
        if let EnginePlan::Striped(plan) = &self.engine
            && plan.needs_third_version()
        {
            return frame::THIRD_VERSION;
        }
        match (self.elastic(), self.outline.footprint.free_track) {
            (Some(plan), _) => plan.format_version().number(),
            (None, 0) => frame::FIRST_VERSION,
            (None, _) => frame::MOVING_TRACKS_VERSION,
        }
    }
}

impl Superblock<Plan> {
    /// What the headers, leaves and manifests of its log repeat.
    pub fn mark(&self) -> [u8; 16] {
        self.plan
            .elastic()
            .and_then(|it| it.mark)
            .unwrap_or(self.array)
    }
}
