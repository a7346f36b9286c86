//! One command in the sg driver's form: taken from a caller, run, and given back.

use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::uio::RemoteIoVec;
use zbc_sys::{Data, Reply, Status, Transport, TransportError};
use zerocopy::IntoBytes;

use super::caller::{Caller, span};

const TO_DEVICE: i32 = -2;
const FROM_DEVICE: i32 = -3;
/// As from the device, but the part that the drive does not fill keeps the caller's bytes.
const TO_AND_FROM_DEVICE: i32 = -4;
const UNKNOWN_DIRECTION: i32 = -5;
const FLAG_MAPPED_IO: u32 = 0x04;
const FLAG_NO_TRANSFER: u32 = 0x1_0000;
const CDB_LENGTHS: std::ops::RangeInclusive<u8> = 6..=252;
const MOST_SEGMENTS: u16 = 1024;

const HOST_NO_CONNECT: u16 = 0x01;
const HOST_TIME_OUT: u16 = 0x03;
const HOST_ERROR: u16 = 0x07;
const DRIVER_SENSE: u16 = 0x08;
const INFO_CHECK: u32 = 0x01;

zbc_sys::layout! {
    /// `sg_io_hdr` of a 64-bit program, whose addresses mean nothing in this one.
    pub(super) struct Header {
        interface: i32,
        direction: i32,
        cdb_length: u8,
        sense_room: u8,
        segments: u16,
        length: u32,
        data: u64,
        cdb: u64,
        sense: u64,
        timeout_ms: u32,
        flags: u32,
        pub pack_id: i32,
        padding: u32,
        user: u64,
        status: u8,
        masked_status: u8,
        message_status: u8,
        sense_length: u8,
        host_status: u16,
        driver_status: u16,
        residue: i32,
        duration_ms: u32,
        info: u32,
        tail: u32,
    }
}

/// A command with its data, in this process's memory.
#[derive(Debug)]
pub(super) struct Exchange {
    pub header: Header,
    cdb: Vec<u8>,
    /// Where the caller keeps the data.
    places: Vec<RemoteIoVec>,
    data: Vec<u8>,
    reply: Reply,
}

impl Header {
    fn is_input(&self) -> bool {
        [FROM_DEVICE, TO_AND_FROM_DEVICE, UNKNOWN_DIRECTION].contains(&self.direction)
    }

    /// The buffer or the scatter list, cut to the length of the transfer.
    fn places(&self, caller: &Caller<'_>) -> nix::Result<Vec<RemoteIoVec>> {
        let mut left = self.length as usize;
        if left == 0 || !(self.is_input() || self.direction == TO_DEVICE) {
            return Ok(Vec::new());
        }
        if self.segments == 0 {
            return Ok(vec![span(self.data, left)]);
        }
        if self.segments > MOST_SEGMENTS {
            return Err(Errno::EINVAL);
        }
        let mut list = vec![[0_u64; 2]; self.segments.into()];
        let list_bytes = list.as_mut_bytes();
        caller.gather(&[span(self.data, list_bytes.len())], list_bytes)?;
        let cut = |[address, bytes]: [u64; 2]| {
            let bytes = left.min(bytes as usize);
            left -= bytes;
            span(address, bytes)
        };
        Ok(list.into_iter().map(cut).collect())
    }
}

impl Exchange {
    /// Copies the command that a call points to, with the errors of the kernel's driver.
    pub fn take(caller: &Caller<'_>, max_transfer: usize) -> nix::Result<Self> {
        let header: Header = caller.get(caller.call.address)?;
        if header.interface != i32::from(b'S') {
            return Err(Errno::ENOSYS);
        }
        if header.cdb == 0 || !CDB_LENGTHS.contains(&header.cdb_length) {
            return Err(Errno::EMSGSIZE);
        }
        if header.flags & FLAG_MAPPED_IO != 0 {
            return Err(Errno::EINVAL);
        }
        let mut cdb = vec![0; header.cdb_length.into()];
        caller.gather(&[span(header.cdb, cdb.len())], &mut cdb)?;
        let places = header.places(caller)?;
        let length: usize = places.iter().map(|place| place.len).sum();
        if length > max_transfer {
            return Err(Errno::EINVAL);
        }
        let mut data = vec![0; length];
        if header.direction == TO_DEVICE && header.flags & FLAG_NO_TRANSFER == 0 {
            caller.gather(&places, &mut data)?;
        }
        Ok(Self {
            header,
            cdb,
            places,
            data,
            reply: Reply::good(0),
        })
    }

    /// How long the caller gives the drive, if it sets a limit.
    pub fn timeout(&self) -> Option<Duration> {
        let milliseconds = self.header.timeout_ms;
        (milliseconds > 0).then(|| Duration::from_millis(milliseconds.into()))
    }

    /// Runs the command, and fills in the header's results.
    pub fn run(&mut self, drive: &dyn Transport) {
        let (header, length, start) = (&mut self.header, self.data.len(), Instant::now());
        let data = match &mut self.data[..] {
            [] => Data::None,
            buffer if header.is_input() => Data::In(buffer),
            buffer => Data::Out(buffer),
        };
        (self.reply, header.host_status) = match drive.execute(&self.cdb, data) {
            Ok(reply) => (reply, 0),
            Err(TransportError::Gone) => (Reply::good(0), HOST_NO_CONNECT),
            Err(TransportError::Timeout) => (Reply::good(0), HOST_TIME_OUT),
            Err(error) => {
                log::warn!("{}: a command failed: {error}", drive.name());
                (Reply::good(0), HOST_ERROR)
            }
        };
        let reply = &mut self.reply;
        header.driver_status = u16::from(!reply.sense.is_empty()) * DRIVER_SENSE;
        reply.sense.truncate(match header.sense {
            0 => 0,
            _ => header.sense_room.into(),
        });
        header.status = reply.status.0;
        header.masked_status = reply.status.0 >> 1;
        header.message_status = 0;
        header.sense_length = reply.sense.len() as u8;
        header.residue = ((length - reply.transferred) as u32).cast_signed();
        header.duration_ms = start.elapsed().as_millis() as u32;
        let is_clean = reply.status == Status::GOOD && header.host_status == 0;
        header.info = u32::from(!is_clean) * INFO_CHECK;
    }

    /// Copies the data and the sense to the caller, and the header to where its call points.
    pub fn give(&self, caller: &Caller<'_>) -> nix::Result<()> {
        if self.header.is_input() && self.header.flags & FLAG_NO_TRANSFER == 0 {
            caller.scatter(&self.places, &self.data[..self.reply.transferred])?;
        }
        caller.put(self.header.sense, &self.reply.sense[..])?;
        caller.put(caller.call.address, &self.header)
    }
}
