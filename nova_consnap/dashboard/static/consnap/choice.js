/* The panel below the chart: the typed time, the point that is picked, and its actions. */
(function (consnap) {
  'use strict';

  const {format} = consnap;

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
      const age = format.duration(Math.max(this.history.now() - point.at, 0));
      const size = format.size(point.changed_bytes);
      return [
        interpolate(gettext('%s ago'), [age]),
        point.parent_id && interpolate(gettext('%s changed'), [size]),
        kinds[point.kind],
        point.pinned && (point.name ? '“' + point.name + '”' : gettext('pinned')),
        this.history.isAbandoned(point.id) && gettext('on a branch left by a restore')
      ].filter(Boolean).join(' · ');
    }

    show(point) {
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
