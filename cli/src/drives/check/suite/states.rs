//! The zone state machine, and the reports that show it.

use zbc_sys::ZoneCondition::{self, Closed, Empty, ExplicitOpen, Full, ImplicitOpen};
use zbc_sys::{Lba, SenseCode, ZoneFilter, ZoneOp, ZoneTarget};

use super::limits::is_strict;
use super::site::Spare;
use super::trial::{Step, Stop, Trial, skip};

/// A state that commands can bring an empty zone to.
#[derive(Debug, Clone, Copy)]
pub(super) struct State {
    pub name: &'static str,
    condition: ZoneCondition,
    /// The way there: perhaps a write, and then perhaps a command.
    has_data: bool,
    op: Option<ZoneOp>,
}

impl State {
    const fn new(
        name: &'static str,
        condition: ZoneCondition,
        has_data: bool,
        op: Option<ZoneOp>,
    ) -> Self {
        Self {
            name,
            condition,
            has_data,
            op,
        }
    }

    pub const ALL: [Self; 6] = [
        Self::new("an empty zone", Empty, false, None),
        Self::new("an implicitly open zone", ImplicitOpen, true, None),
        Self::new(
            "an explicitly open zone",
            ExplicitOpen,
            true,
            Some(ZoneOp::Open),
        ),
        Self::new("a closed zone", Closed, true, Some(ZoneOp::Close)),
        Self::new("a full zone", Full, true, Some(ZoneOp::Finish)),
        Self::new(
            "an open zone without data",
            ExplicitOpen,
            false,
            Some(ZoneOp::Open),
        ),
    ];

    /// Brings an empty zone here, writing `bytes` if the state has data. Returns the data's end.
    pub fn reach(self, trial: &Trial<'_>, zone: Spare, bytes: usize) -> Step<Lba> {
        let mut end = zone.floor;
        if self.has_data {
            end = trial.append(zone, end, bytes)?;
        }
        if let Some(op) = self.op {
            trial.command(op, zone)?;
        }
        Ok(end)
    }

    /// The condition that the standard gives a zone in this state after `op`.
    fn after(self, op: ZoneOp) -> ZoneCondition {
        match (op, self.condition) {
            (ZoneOp::Reset, _) => Empty,
            (ZoneOp::Finish, _) | (_, Full) => Full,
            (ZoneOp::Open, _) => ExplicitOpen,
            _ if self.has_data => Closed,
            _ => Empty,
        }
    }
}

fn expect_condition(
    trial: &Trial<'_>,
    zone: Spare,
    what: &str,
    expected: ZoneCondition,
) -> Step<ZoneCondition> {
    let found = trial.condition(zone)?;
    if found != expected {
        trial.deviate(format!("{what} leaves it {found}, not {expected}"));
    }
    Ok(found)
}

/// One command, from every state. Whatever the condition comes to, data and pointer must hold.
pub(super) fn transitions(trial: &Trial<'_>, op: ZoneOp) -> Step {
    let zone = trial.zone(0)?;
    for state in State::ALL {
        let end = state.reach(trial, zone, trial.unit)?;
        let what = format!("{} on {}", op.name(), state.name);
        if op != ZoneOp::Reset {
            match trial.command(op, zone) {
                Ok(()) => {
                    let found = expect_condition(trial, zone, &what, state.after(op))?;
                    if found != Full {
                        trial.expect_pointer(zone, end)?;
                    }
                }
                // Shingle sends no command that would change nothing.
                Err(error) if error.sense().is_some() && state.after(op) == state.condition => {
                    trial.deviate(format!("{what} is refused: {error}"));
                }
                Err(error) => return Err(error.into()),
            }
        }
        trial.recycle(zone)?;
    }
    Ok(())
}

/// A write, from every state.
pub(super) fn writes(trial: &Trial<'_>) -> Step {
    let zone = trial.zone(0)?;
    for state in State::ALL {
        let end = state.reach(trial, zone, trial.unit)?;
        let what = format!("a write to {}", state.name);
        if state.condition != Full {
            trial.append(zone, end, trial.unit)?;
            let stays = state.condition == ExplicitOpen;
            expect_condition(
                trial,
                zone,
                &what,
                if stays { ExplicitOpen } else { ImplicitOpen },
            )?;
        } else if is_strict(trial) {
            let outcome = trial.drive.write(end, &trial.fresh(end, trial.unit));
            trial.refuses(&what, outcome, &[SenseCode::INVALID_FIELD])?;
        }
        trial.recycle(zone)?;
    }
    Ok(())
}

/// Commands with the ALL bit, on a zone in every state and an empty one beside it.
pub(super) fn all_zones(trial: &Trial<'_>) -> Step {
    let (zone, bystander) = (trial.zone(0)?, trial.zone(1)?);
    if trial.site.in_use > 0 {
        return skip("other zones are in use");
    }
    for op in [ZoneOp::Open, ZoneOp::Close, ZoneOp::Finish, ZoneOp::Reset] {
        for state in &State::ALL[1..5] {
            state.reach(trial, zone, trial.unit)?;
            trial.verify_last(None)?;
            trial.drive.zone_op(op, ZoneTarget::All)?;
            let what = format!("{} with ALL on {}", op.name(), state.name);
            let spared = op == ZoneOp::Open && state.condition != Closed;
            let expected = if spared {
                state.condition
            } else {
                state.after(op)
            };
            // Making an array relies on this one.
            if expect_condition(trial, zone, &what, expected)? != Empty && op == ZoneOp::Reset {
                return Err(Stop::Failed(format!("{what} does not empty it")));
            }
            let what = format!("{} with ALL on an empty zone", op.name());
            if expect_condition(trial, bystander, &what, Empty)? != Empty {
                trial.drive.zone_op(ZoneOp::Reset, ZoneTarget::All)?;
            }
            trial.recycle(zone)?;
        }
    }
    Ok(())
}

/// Each filter lists a zone in exactly the states that it should, from any block of the zone.
pub(super) fn filters(trial: &Trial<'_>) -> Step {
    use ZoneFilter as F;
    let zone = trial.zone(0)?;
    for state in &State::ALL[..5] {
        state.reach(trial, zone, trial.unit)?;
        let described = trial.drive.zone_at(zone.start)?;
        if trial.drive.zone_at(Lba(zone.end.0 - 1))? != described {
            return Err(Stop::Failed(
                "a report from inside a zone differs from one from its start".into(),
            ));
        }
        for filter in [
            F::Empty,
            F::ImplicitOpen,
            F::ExplicitOpen,
            F::Closed,
            F::Full,
            F::ReadOnly,
            F::Offline,
            F::NotWritePointer,
        ] {
            let first = trial.drive.zones_matching(zone.start, 1, filter)?.pop();
            let listed = first.is_some_and(|first| first.start == zone.start);
            if listed != filter.matches(&described) {
                let verb = if listed { "lists" } else { "leaves out" };
                trial.deviate(format!(
                    "the filter \"{}\" {verb} {}",
                    filter.name(),
                    state.name
                ));
            }
        }
        trial.recycle(zone)?;
    }
    let (counted, listed) = (trial.drive.count_zones(Lba(0), F::All)?, trial.site.zones);
    if counted as u64 != listed {
        trial.deviate(format!(
            "a report's header counts {counted} zones of {listed}"
        ));
    }
    Ok(())
}
