//! Sense data in both formats, with the ATA registers that a translator puts in it.

use std::fmt;

use zerocopy::{FromBytes, IntoBytes};

use crate::wire::padded;
use crate::wire::sense::{AtaDescriptor, DescriptorHeader, Fixed, InformationDescriptor};

/// A sense key with its additional sense code and qualifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SenseCode {
    /// The sense key.
    pub key: u8,
    /// The additional sense code.
    pub asc: u8,
    /// The additional sense code qualifier.
    pub ascq: u8,
}

macro_rules! codes {
    ($($name:ident = $key:literal $asc:literal $ascq:literal $text:literal,)*) => {
        impl SenseCode {
            $(#[doc = concat!("Means: ", $text, ".")]
            pub const $name: Self = Self::new($key, $asc, $ascq);)*

            fn text(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($text),)*
                    _ => None,
                }
            }
        }
    };
}

codes! {
    NONE = 0x0 0x00 0x00 "no error",
    ATA_REGISTERS = 0x1 0x00 0x1D "success, with ATA registers attached",
    FAILURE_PREDICTED = 0x1 0x5D 0x10 "success, and the drive predicts its own failure",
    BECOMING_READY = 0x2 0x04 0x01 "the drive is still spinning up",
    START_REQUIRED = 0x2 0x04 0x02 "the drive is stopped",
    REMOVING_HEAD = 0x2 0x04 0x24 "the drive is removing a head; wait until it is done",
    WRITE_ERROR = 0x3 0x0C 0x00 "medium error: the write failed",
    UNREADABLE = 0x3 0x11 0x00 "medium error: a block is unreadable",
    PARAMETER_LIST_LENGTH = 0x5 0x1A 0x00 "parameter list length error",
    INVALID_OPCODE = 0x5 0x20 0x00 "the command is not supported",
    OUT_OF_RANGE = 0x5 0x21 0x00 "the address is past the last block",
    UNALIGNED_WRITE = 0x5 0x21 0x04 "unaligned write: start at the write pointer and end on a physical block",
    WRITE_BOUNDARY = 0x5 0x21 0x05 "write boundary violation: keep the write inside one zone",
    READ_INVALID_DATA = 0x5 0x21 0x06 "attempt to read invalid data: stay below the write pointer and within one zone type",
    READ_BOUNDARY = 0x5 0x21 0x07 "read boundary violation: keep the read inside one zone",
    GAP_ZONE = 0x5 0x21 0x09 "the address is in a gap zone",
    INVALID_FIELD = 0x5 0x24 0x00 "invalid field in the command",
    NO_SUCH_UNIT = 0x5 0x25 0x00 "the drive is gone; reconnect or replace it",
    INVALID_PARAMETER = 0x5 0x26 0x00 "invalid field in the parameter list",
    SAVING_UNSUPPORTED = 0x5 0x39 0x00 "saving parameters is not supported",
    POWER_ON = 0x6 0x29 0x00 "the drive was reset or lost power",
    WRITE_PROTECTED = 0x7 0x27 0x00 "the drive is write-protected",
    ZONE_READ_ONLY = 0x7 0x27 0x08 "the zone is read-only",
    ZONE_OFFLINE = 0x7 0x2C 0x0E "the zone is offline",
    ZONE_INACTIVE = 0x7 0x2C 0x12 "the zone is inactive",
    NO_ZONE_RESOURCES = 0x7 0x55 0x0E "too many zones are explicitly open: close or finish one",
    ABORTED = 0xB 0x00 0x00 "the command was aborted",
    TIMED_OUT = 0xB 0x2E 0x02 "the command timed out in the drive",
}

impl SenseCode {
    pub(crate) const RECOVERED_KEY: u8 = 0x1;
    pub(crate) const NOT_READY_KEY: u8 = 0x2;
    pub(crate) const MEDIUM_KEY: u8 = 0x3;
    pub(crate) const ILLEGAL_KEY: u8 = 0x5;
    pub(crate) const ATTENTION_KEY: u8 = 0x6;
    pub(crate) const ABORTED_KEY: u8 = 0xB;
    pub(crate) const PREDICTION_ASC: u8 = 0x5D;

    /// Any code.
    pub const fn new(key: u8, asc: u8, ascq: u8) -> Self {
        Self { key, asc, ascq }
    }

    /// Whether the drive was reset or lost power. The later qualifiers of the same code concern
    /// only the connection.
    pub(crate) fn is_reset(self) -> bool {
        Self { ascq: 0, ..self } == Self::POWER_ON && self.ascq <= 0x04
    }

    /// Whether it is a prediction of failure or a lesser warning, and no verdict on a command.
    pub(crate) fn is_warning(self) -> bool {
        [Self::PREDICTION_ASC, 0x0B].contains(&self.asc)
    }

    /// Whether the drive is not ready for a reason that passes by itself: spinning up or waiting
    /// for leave to, a self-test, a change of path or of settings, or other work of its own.
    pub(crate) fn is_passing(self) -> bool {
        (self.key, self.asc) == (Self::NOT_READY_KEY, 0x04)
            && matches!(
                self.ascq,
                0x01 | 0x04..=0x0A | 0x11 | 0x14 | 0x1A | 0x1B | 0x1D
            )
    }
}

impl fmt::Display for SenseCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.text().unwrap_or(match self.key {
            Self::NOT_READY_KEY => "the drive is not ready",
            Self::MEDIUM_KEY => "medium error",
            0x4 => "hardware error",
            Self::ILLEGAL_KEY => "illegal request",
            Self::ATTENTION_KEY => "unit attention",
            0x7 => "data protect",
            Self::ABORTED_KEY => "the command was aborted",
            _ => "unexpected condition",
        });
        write!(
            f,
            "{text} (sense {:X}/{:02X}/{:02X})",
            self.key, self.asc, self.ascq
        )
    }
}

/// The two layouts of sense data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SenseFormat {
    /// Response code 70h or 71h.
    Fixed,
    /// Response code 72h or 73h.
    Descriptor,
}

/// The registers that an ATA command returned. Fixed sense has room for only the low 8 bits
/// of `count` and the low 24 of `lba`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct AtaRegisters {
    /// STATUS.
    pub status: u8,
    /// ERROR.
    pub error: u8,
    /// COUNT.
    pub count: u16,
    /// LBA.
    pub lba: u64,
}

/// Sense data: the raw bytes, and what they say.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sense {
    raw: Vec<u8>,
    code: SenseCode,
}

impl Sense {
    /// Keeps any bytes. Those in no known format have [`SenseCode::NONE`].
    pub fn parse(raw: Vec<u8>) -> Self {
        let mut sense = Self {
            raw,
            code: SenseCode::NONE,
        };
        match sense.format() {
            Some(SenseFormat::Fixed) => {
                let fixed: Fixed = padded(&sense.raw);
                sense.code = SenseCode::new(fixed.key & 0x0F, fixed.asc, fixed.ascq);
            }
            Some(SenseFormat::Descriptor) => {
                let header: DescriptorHeader = padded(&sense.raw);
                sense.code = SenseCode::new(header.key & 0x0F, header.asc, header.ascq);
            }
            None => {}
        }
        sense
    }

    /// Encodes a code, with the address it concerns where the format has room.
    pub fn encode(format: SenseFormat, code: SenseCode, information: Option<u64>) -> Self {
        let raw = match (format, information) {
            (SenseFormat::Fixed, _) => {
                let mut fixed = Fixed::new(code);
                if let Some(value) = information.and_then(|value| u32::try_from(value).ok()) {
                    fixed.response |= Fixed::VALID;
                    fixed.information = value.to_be_bytes();
                }
                fixed.as_bytes().to_vec()
            }
            (SenseFormat::Descriptor, None) => DescriptorHeader::wrap(code, &[]),
            (SenseFormat::Descriptor, Some(value)) => {
                DescriptorHeader::wrap(code, InformationDescriptor::new(value).as_bytes())
            }
        };
        Self { raw, code }
    }

    /// Encodes a code with ATA registers, as a translator does.
    pub fn encode_ata(format: SenseFormat, code: SenseCode, registers: AtaRegisters) -> Self {
        let raw = match format {
            SenseFormat::Fixed => Fixed::with_registers(code, registers).as_bytes().to_vec(),
            SenseFormat::Descriptor => {
                DescriptorHeader::wrap(code, AtaDescriptor::new(registers).as_bytes())
            }
        };
        Self { raw, code }
    }

    /// The bytes as the device sent them.
    pub fn raw(&self) -> &[u8] {
        &self.raw
    }

    /// The code. Where a translator sent none and it was fetched from the ATA drive, it is the
    /// fetched one and so differs from [`Self::raw`].
    pub fn code(&self) -> SenseCode {
        self.code
    }

    pub(crate) fn set_code(&mut self, code: SenseCode) {
        self.code = code;
    }

    /// The layout, if it is a known one.
    pub fn format(&self) -> Option<SenseFormat> {
        match self.raw.first()? & !Fixed::VALID {
            0x70 | 0x71 => Some(SenseFormat::Fixed),
            0x72 | 0x73 => Some(SenseFormat::Descriptor),
            _ => None,
        }
    }

    /// Whether it concerns an earlier command. The command that it came with was not run.
    pub fn is_deferred(&self) -> bool {
        matches!(self.raw.first(), Some(first) if matches!(first & !Fixed::VALID, 0x71 | 0x73))
    }

    /// The INFORMATION field of a SCSI command's sense: the bad block, or the write pointer.
    pub fn information(&self) -> Option<u64> {
        if self.format()? == SenseFormat::Fixed {
            let fixed: Fixed = padded(&self.raw);
            let valid = fixed.response & Fixed::VALID != 0;
            return valid.then(|| u32::from_be_bytes(fixed.information).into());
        }
        let found: InformationDescriptor = self.descriptor(InformationDescriptor::TYPE)?;
        (found.flags & Fixed::VALID != 0).then(|| found.value.get())
    }

    /// The ATA registers. Meaningful only for the sense of an ATA PASS-THROUGH command.
    pub fn ata_registers(&self) -> Option<AtaRegisters> {
        match self.format()? {
            SenseFormat::Fixed => Some(padded::<Fixed>(&self.raw).registers()),
            SenseFormat::Descriptor => Some(
                self.descriptor::<AtaDescriptor>(AtaDescriptor::TYPE)?
                    .registers(),
            ),
        }
    }

    fn descriptor<T: FromBytes>(&self, wanted: u8) -> Option<T> {
        let header: DescriptorHeader = padded(&self.raw);
        let rest = self.raw.get(size_of::<DescriptorHeader>()..)?;
        let mut rest = &rest[..rest.len().min(header.length.into())];
        while let [kind, length, ..] = *rest {
            let (descriptor, later) = rest.split_at_checked(2 + usize::from(length))?;
            if kind == wanted {
                return Some(T::read_from_prefix(descriptor).ok()?.0);
            }
            rest = later;
        }
        None
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.code.fmt(f)
    }
}
