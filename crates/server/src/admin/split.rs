//! Splits a group by hand.

use skerry_command::{Action, Control, Outcome, Timestamp};
use skerry_placement::Overview;
use skerry_router::{BUCKETS, GroupId, Key, Route, Span};

use super::commands::{check_quorum, find};
use super::{Begun, Effect, Failure, Goal, Session, Wait};

/// What a split starts from.
enum Start {
    Route(Route),
    /// The group already ends at the key, where this other group begins.
    Made(GroupId),
}

impl Session<'_> {
    pub(super) async fn split(&self, group: GroupId, at: Option<&[u8]>) -> Result<Begun, Failure> {
        let begun = |child| {
            Begun::Yes(Effect {
                version: Timestamp::default(),
                goal: Goal::Split(group, child),
            })
        };
        let route = match self.look(|overview| start(overview, group, at)).await? {
            Start::Route(route) => route,
            Start::Made(child) => return Ok(begun(child)),
        };
        let at = match at {
            Some(key) => boundary(&route, key)?,
            None => self.midpoint(&route).await?,
        };

        // An id that was set aside in vain is no change that anybody can see.
        let reserved = self.edit(|directory| Ok(directory.reserve_groups(1)?));
        let (child, _) = reserved.await.map_err(|failure| match failure {
            Failure::Unknown(_) => Failure::Unavailable(
                "the directory did not answer in time; check `skerry status`, and try again".into(),
            ),
            other => other,
        })?;

        let generation = route.generation;
        let split = Action::Control(Box::new(Control::Split {
            generation,
            at,
            child,
        }));
        Ok(match self.client().run_in(group, split).await? {
            Outcome::Routes(halves) if halves.iter().any(|half| half.group == child) => {
                begun(child)
            }
            _ => Begun::NotYet(Wait::new(format!("group {group} has just changed"))),
        })
    }

    /// Where the data is halved; failing that, the middle bucket.
    async fn midpoint(&self, route: &Route) -> Result<Key, Failure> {
        let action = Action::Control(Box::new(Control::Midpoint { by_load: false }));
        let found = match self.client().run_in(route.group, action).await? {
            Outcome::Midpoint(found) => found,
            _ => None,
        };

        let span = &route.span;
        let middle = span.namespace().is_hashed().then(|| {
            let (first, end) = (span.start.bucket(), span.end.bucket());
            let middle = first.unwrap_or(0).midpoint(end.unwrap_or(BUCKETS));
            Key::bucket_start(span.namespace(), middle)
        });
        let mut choices = found.into_iter().chain(middle);
        choices.find(|at| span.split(at).is_some()).ok_or_else(|| {
            let (group, hashed) = (route.group, span.namespace().is_hashed());
            Failure::Refused(if hashed {
                format!("group {group} has only one bucket; spread its keys over more tags")
            } else {
                format!("group {group} has too few keys to find a midpoint; name one with --at")
            })
        })
    }
}

fn start(overview: Overview, id: GroupId, at: Option<&[u8]>) -> Result<Start, Failure> {
    let group = find(overview, id)?;
    if group.is_directory() {
        let text = "group 0 is the directory, which cannot be split; choose a data group";
        return Err(Failure::Invalid(text.to_owned()));
    }
    check_quorum(overview, group)?;

    let span = &group.route.span;
    let mut groups = overview.layout.data_groups();
    let next = groups.find(|next| next.route.span.start == span.end);
    Ok(
        match next.filter(|_| at.is_some_and(|key| point(span, key) == span.end)) {
            Some(next) => Start::Made(next.id()),
            None => Start::Route(group.route.clone()),
        },
    )
}

/// Where a split at a user's key falls. In a hashed namespace that is the start of its bucket.
fn point(span: &Span, key: &[u8]) -> Key {
    let key = Key::new(span.namespace(), key);
    if span.namespace().is_hashed() {
        key.split_point()
    } else {
        key
    }
}

fn boundary(route: &Route, key: &[u8]) -> Result<Key, Failure> {
    let (group, at) = (route.group, point(&route.span, key));
    let problem = if !route.span.contains(&at) {
        format!("the key is outside group {group}; `skerry locate` names the group that owns it")
    } else if at.split_point() != at {
        let tagged = String::from_utf8_lossy(at.family());
        format!("the key is inside a tag, whose keys cannot be parted; split at {tagged:?} instead")
    } else if route.span.split(&at).is_none() {
        format!("the key is at the very start of group {group}; choose a later one")
    } else {
        return Ok(at);
    };
    Err(Failure::Invalid(problem))
}
