/* The panel below the chart: the typed time, the point that is picked, and its actions. */
(function (consnap) {
  'use strict';

  const {format} = consnap;
  // Asking costs calls to Nova, so it waits until the user has settled, and is seldom repeated.
  const SETTLING_MS = 300, FRESH_MS = 10e3;

  class Choice {
    constructor(parts, history) {
      Object.assign(this, {parts: parts, history: history});
      this.input = parts.typed.querySelector('input');
      parts.zone.textContent = '(' + format.zone() + ')';
    }

    complain(message) {
      this.parts.error.textContent = message;
      this.parts.typed.classList.toggle('has-error', Boolean(message));
    }

    facts(point) {
      const kinds = {
        safety: gettext('just before a restore'),
        rewind: gettext('just after a restore')
      };
      const age = format.span(Math.max(this.history.now() - point.at, 0));
      const size = format.size(point.changed_bytes);
      return [
        interpolate(gettext('%s ago'), [age]),
        point.parent_id && interpolate(gettext('%s changed'), [size]),
        kinds[point.kind],
        point.pinned && (point.name ? '“' + point.name + '”' : gettext('pinned')),
        point.copied && gettext('copied'),
        this.history.isAbandoned(point.id) && gettext('discarded by a restore, but still restorable')
      ].filter(Boolean).join(' · ');
    }

    showRefused(refused) {
      const lines = [];
      for (const link of this.parts.actions.children) {
        const reason = refused[link.dataset.action];
        link.classList.toggle('consnap-unfit', Boolean(reason));
        if (reason) {
          lines.push(document.createElement('li'));
          lines.at(-1).textContent = interpolate(gettext('%s is not possible now. %s'), [link.textContent, reason]);
        }
      }
      this.parts.refused.replaceChildren(...lines);
    }

    askForWays(id) {
      if (id === this.asked?.id && Date.now() < this.asked.at + FRESH_MS) {
        return;
      }
      if (id !== this.asked?.id) {
        this.showRefused({});
      }
      const asked = this.asked = {id: id, at: Date.now()};
      setTimeout(async () => {
        const url = this.history.url + 'points/' + id + '/ways/';
        // Without an answer, the restore itself gives the reason.
        const found = asked === this.asked && await consnap.ask(url, {}).catch(() => null);
        if (found && asked === this.asked) {
          this.showRefused(found.refused);
        }
      }, SETTLING_MS);
    }

    show(point) {
      this.askForWays(point.id);
      const {instant, facts, actions, chart} = this.parts;
      instant.textContent = format.zoned(point.at);
      facts.textContent = this.facts(point);
      chart.setAttribute('aria-valuemin', this.history.oldest);
      chart.setAttribute('aria-valuemax', Math.round(this.history.newest));
      chart.setAttribute('aria-valuenow', point.at);
      chart.setAttribute('aria-valuetext', instant.textContent);
      actions.hidden = false;
      for (const link of actions.children) {
        const action = link.dataset.action;
        link.href = this.history.url + 'points/' + point.id + '/' + action + '/';
        link.hidden = action === (point.pinned ? 'pin' : 'unpin');
      }
    }
  }

  consnap.Choice = Choice;
})(horizon.consnap);
