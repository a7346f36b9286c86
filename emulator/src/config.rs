//! What kind of drive to emulate.

use zbc_sys::{Model, Protocol, SenseFormat};

use crate::Timing;

/// A kind of drive, with defaults to match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// Host-managed, with free tracks and `FTWrite`: bands of five 1 MiB tracks.
    Ft,
    /// A stock host-managed drive: 256 MiB zones, 1% conventional, 128 open.
    HmSmr,
    /// An ordinary hard disk.
    Cmr,
    /// A solid-state drive.
    Ssd,
    /// A host-aware drive, with the zones of [`Self::HmSmr`].
    HaSmr,
    /// An ordinary hard disk that says it is drive-managed.
    DmSmr,
    /// A hybrid drive with zone domains. Each realm is four conventional zones of 256 MiB or five
    /// shingled ones, as the host activates it. [`Config::size`] spans the addresses of both.
    Xmr,
}

impl Profile {
    /// Every profile. An image stores the position in this list.
    pub const ALL: &[Self] = &[
        Self::Ft,
        Self::HmSmr,
        Self::Cmr,
        Self::Ssd,
        Self::HaSmr,
        Self::DmSmr,
        Self::Xmr,
    ];

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ft => "ft",
            Self::HmSmr => "hm-smr",
            Self::Cmr => "cmr",
            Self::Ssd => "ssd",
            Self::HaSmr => "ha-smr",
            Self::DmSmr => "dm-smr",
            Self::Xmr => "xmr",
        }
    }

    /// The model that such a drive reports.
    pub fn model(self) -> Model {
        match self {
            Self::Ft | Self::HmSmr | Self::Xmr => Model::HostManaged,
            Self::HaSmr => Model::HostAware,
            Self::DmSmr => Model::DriveManaged,
            Self::Cmr | Self::Ssd => Model::Conventional,
        }
    }
}

/// Logical and physical block sizes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sector {
    /// 512-byte logical and physical blocks.
    Native512,
    /// 512-byte logical blocks on 4096-byte physical ones (512e).
    Emulated512,
    /// 4096-byte logical and physical blocks (4Kn).
    Native4096,
}

impl Sector {
    /// Bytes in a logical block.
    pub fn logical(self) -> u32 {
        if self == Self::Native4096 { 4096 } else { 512 }
    }

    /// Bytes in a physical block.
    pub fn physical(self) -> u32 {
        if self == Self::Native512 { 512 } else { 4096 }
    }
}

/// The SCSI-to-ATA translator in front of an ATA drive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Translator {
    /// Translates ZBC, passes ATA through, and fetches the sense of a failed ATA command.
    Full,
    /// Like `Full`, but leaves the fetching of sense to the host.
    NoSense,
    /// Like `NoSense`, and presents the drive as an ordinary disk: only ATA reaches its zones.
    NoZones,
    /// Presents an ordinary disk and passes no ATA commands, as many USB bridges do.
    Opaque,
}

/// A drive to emulate. Sizes are bytes and multiples of 4 KiB; `None` means the profile's choice.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[allow(clippy::struct_excessive_bools)] // They are a drive's independent switches.
pub struct Config {
    /// The kind of drive.
    pub profile: Profile,
    /// The capacity, rounded down to 4 KiB. What whole zones leave over is a short last zone,
    /// unless that would hold no more than a free track.
    pub size: u64,
    /// The size of a zone. On [`Profile::Ft`] it defaults to the tracks of one band, and
    /// whatever the tracks leave over is shingled space at the band's end.
    pub zone_size: Option<u64>,
    /// Leading conventional zones. The default is 1%: at least 4 on [`Profile::Ft`], else 1.
    /// On [`Profile::Xmr`] they are those active at first, rounded up to whole realms.
    pub conventional_zones: Option<u64>,
    /// [`Profile::Xmr`] only: sequential-or-before zones take the place of conventional ones.
    pub sequential_or_before: bool,
    /// [`Profile::Ft`] only. The default is 1 MiB, or what `zone_size` allows.
    pub track_size: Option<u64>,
    /// [`Profile::Ft`] only. The default is 5, or what `zone_size` and `track_size` allow.
    pub tracks_per_band: Option<u32>,
    /// The open-zone limit as the drive reports it: 0 and `u32::MAX` mean none.
    pub max_open: u32,
    /// The most bytes in one command.
    pub max_transfer: usize,
    /// The block sizes.
    pub sector: Sector,
    /// The drive's own command set.
    pub protocol: Protocol,
    /// What stands in front of an ATA drive.
    pub translator: Translator,
    /// The format of sense data. The default is fixed, but descriptor for ATA PASS-THROUGH.
    pub sense_format: Option<SenseFormat>,
    /// Whether reads above a write pointer and across zones succeed (URSWRZ).
    pub unrestricted_reads: bool,
    /// Whether writes stay volatile until a flush. Without it, an in-memory drive keeps no
    /// history and an image is synchronised on every write.
    pub write_cache: bool,
    /// Whether unwritten blocks read as garbage instead of zeros. In an image this covers
    /// only the blocks above write pointers.
    pub garbage_when_unwritten: bool,
    /// Whether a drive in memory keeps what resets discard, as a disk and an image do, so that a
    /// [lost write](crate::Mishap::Lost) uncovers it. This takes up to twice the memory. Without
    /// it, only resets during a pending [`crate::Fault::Write`] keep their data.
    pub keep_reset_data: bool,
    /// The serial number: up to 20 printable ASCII characters. The default is random.
    pub serial: Option<String>,
    /// The model of time and energy. An image always opens with its profile's.
    pub timing: Timing,
    /// Makes commands take real time: this many seconds for each second of the model, from 0.001
    /// to 1000. `Some(1.0)` is as slow as a disk, `Some(0.1)` ten times as fast. With `None`, the
    /// default, the drive answers at once. The modelled [`crate::Clock`] is the same either way.
    pub pace: Option<f64>,
}

impl Config {
    /// The profile's defaults: 512e sectors, SCSI, a write cache, 4 MiB transfers.
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            size: if matches!(profile, Profile::HmSmr | Profile::HaSmr | Profile::Xmr) {
                64 << 30
            } else {
                5 << 30
            },
            zone_size: None,
            conventional_zones: None,
            sequential_or_before: false,
            track_size: None,
            tracks_per_band: None,
            max_open: 128,
            max_transfer: 4 << 20,
            sector: Sector::Emulated512,
            protocol: Protocol::Scsi,
            translator: Translator::Full,
            sense_format: None,
            unrestricted_reads: true,
            write_cache: true,
            garbage_when_unwritten: false,
            keep_reset_data: false,
            serial: None,
            timing: if profile == Profile::Ssd {
                Timing::SSD
            } else {
                Timing::DISK
            },
            pace: None,
        }
    }

    /// Whether ATA PASS-THROUGH reaches the drive.
    #[inline]
    pub(crate) fn passes_ata(&self) -> bool {
        self.protocol == Protocol::Ata && self.translator != Translator::Opaque
    }

    /// Whether SCSI commands show the zones.
    pub(crate) fn scsi_shows_zones(&self) -> bool {
        let hidden = matches!(self.translator, Translator::NoZones | Translator::Opaque);
        self.profile.model().is_zoned() && !(self.protocol == Protocol::Ata && hidden)
    }
}
