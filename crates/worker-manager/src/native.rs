//! The real [`Machine`]: processes forked from a template, objects in shared memory, and links.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    ops::Range,
    process::Command,
    task::{Context, Poll},
};

use rustc_hash::FxHashSet;
use rustix::process::{Pid, Signal, kill_process_group};
use scaler_object_storage::Remote;
use scaler_protocol::{ClientId, Have, Message, Object, ObjectId, Task, Tasks};
use scaler_transport::Link;

use crate::{
    agent::{Machine, WorkerNumber},
    cache::{Cache, Presence},
    process::Process,
    template::{Template, TemplateEvent},
};

pub(crate) struct Native {
    pub link: Link,
    pub storage: Remote,
    pub cache: Cache,
    pub processes: Processes,
}

pub(crate) struct Processes {
    pub by_number: BTreeMap<WorkerNumber, Process>,
    pub template: Option<Template>,
    /// What starts another template. A container has none.
    command: Option<Box<dyn Fn() -> Command>>,
    /// A worker that is a thread has been given up on.
    pub has_lost_thread: bool,
    /// A worker has become ready since the scheduler was last told of the workers.
    pub has_unreported_worker: bool,
    /// Exits that the template cannot report.
    ended: VecDeque<(WorkerNumber, String)>,
}

impl Processes {
    pub fn new(template: Template, command: Option<Box<dyn Fn() -> Command>>) -> Self {
        Self {
            by_number: BTreeMap::new(),
            template: Some(template),
            command,
            has_lost_thread: false,
            has_unreported_worker: false,
            ended: VecDeque::new(),
        }
    }

    /// Ready when some worker wants attention, or with one that has exited and why.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<(WorkerNumber, String)>> {
        let mut has_new_pid = false;
        while let Some(Poll::Ready(event)) = self.template.as_mut().map(|template| template.poll_next(context)) {
            match event {
                TemplateEvent::Hello { .. } => {}
                TemplateEvent::Started(number, pid) => {
                    self.by_number.entry(number).and_modify(|process| process.pid = Some(pid));
                    has_new_pid = true;
                }
                TemplateEvent::Ended(number, cause) => self.ended.push_back((number, cause)),
                TemplateEvent::Died => self.on_template_death(),
            }
        }
        if let Some(ended) = self.ended.pop_front() {
            return Poll::Ready(Some(ended));
        }
        let rang = self.by_number.values_mut().map(|process| process.poll_bell(context)).filter(Poll::is_ready).count();
        if rang > 0 || has_new_pid { Poll::Ready(None) } else { Poll::Pending }
    }

    /// Whether the template has yet to say which process this is. A container's workers are threads, and have none.
    pub fn awaits_pid(&self, process: &Process) -> bool {
        process.pid.is_none() && self.command.is_some() && self.template.is_some()
    }

    /// The workers die with it, but what they started does not.
    fn on_template_death(&mut self) {
        tracing::warn!("the process that forks workers has died; starting another");
        self.template = None;
        for (number, process) in &self.by_number {
            if let Some(group) = process.pid.and_then(|pid| Pid::from_raw(pid as i32)) {
                let _ = kill_process_group(group, Signal::KILL);
            }
            self.ended.push_back((*number, "ended with the process that forked it".into()));
        }
    }

    fn spawn(&mut self, worker: WorkerNumber, devices: &[u32]) -> io::Result<()> {
        let (process, descriptors) = Process::new()?;
        let restart = || Template::start(self.command.as_ref().ok_or(io::ErrorKind::BrokenPipe)?());
        let template = self.template.take().map_or_else(restart, Ok)?;
        self.template.insert(template).spawn(worker, devices, descriptors);
        self.by_number.insert(worker, process);
        Ok(())
    }
}

impl Machine for Native {
    fn send(&mut self, message: Message) {
        self.link.send(message);
    }

    fn spawn(&mut self, worker: WorkerNumber, devices: &[u32]) {
        if let Err(error) = self.processes.spawn(worker, devices) {
            self.processes.ended.push_back((worker, format!("could not be started: {error}")));
        }
    }

    fn offer(&mut self, worker: WorkerNumber, tasks: Vec<Task>, unfinished: Range<u64>) {
        let objects: FxHashSet<_> = tasks.iter().filter(|task| task.has_objects()).flat_map(Task::objects).collect();
        let located = objects.into_iter().filter_map(|object| Some((object, self.cache.get(object.id)?.path()?)));
        let mut messages: Vec<Message> =
            located.map(|(object, path)| Have { object, path, ..Have::default() }.into()).collect();
        messages.push(Tasks { tasks }.into());
        if let Some(process) = self.processes.by_number.get_mut(&worker) {
            process.desk.set_offered(unfinished.end, unfinished.end - unfinished.start);
            process.send(&messages);
        }
    }

    fn retract(&mut self, worker: WorkerNumber, end: u64) -> u64 {
        self.processes.by_number.get(&worker).map_or(0, |process| process.desk.retract(end))
    }

    fn dismiss(&mut self, worker: WorkerNumber) {
        self.processes.by_number.get(&worker).into_iter().for_each(Process::dismiss);
    }

    fn kill(&mut self, worker: WorkerNumber) {
        self.processes.template.iter_mut().for_each(|template| template.kill(worker));
        if self.processes.command.is_none() {
            self.processes.ended.push_back((worker, "was stopped".into()));
            self.processes.has_lost_thread = true;
        }
    }

    fn pin(&mut self, object: Object) -> bool {
        let presence = self.cache.pin(object);
        if presence == Presence::Absent {
            self.storage.get(object.id);
        }
        presence == Presence::Here
    }

    fn unpin(&mut self, object: ObjectId) {
        self.cache.unpin(object);
    }

    fn has_room_for_objects(&self) -> bool {
        self.cache.has_room()
    }

    fn store(&mut self, object: ObjectId, holder: ClientId, owner: ClientId) {
        self.cache.get(object).into_iter().for_each(|segment| self.storage.put(segment.clone(), holder, owner));
    }
}
