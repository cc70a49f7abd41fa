function flows = flows(url, user_id, flows, varargin)
%FLOWS Replace a user's QoS flows.
%   FLOWS = blindbeam.flows(URL, USER_ID, FLOWS) takes a struct with a field for each flow. Each is a struct
%   of any of five_qi, priority, delay_budget_ms, gbr_mbit_s and slice:
%
%       blindbeam.flows(url, 'ue1', struct('game', struct('five_qi', 3, 'gbr_mbit_s', 20), 'web', struct()))
%
%   The answer has their defaults worked out. The name-value pair 'cell_id' names the cell.

if isnumeric(user_id)
    user_id = sprintf('%d', user_id);
end
route = ['/users/' sprintf('%%%02X', double(char(user_id))) '/flows'];
query = cell2struct(varargin(2:2:end), varargin(1:2:end), 2);
answer = blindbeam.request(url, 'PUT', route, query, struct('flows', {flows}));
flows = answer.flows;
end
